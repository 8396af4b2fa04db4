"""Pure functions from arrays to a checked gain. No I/O, no clock."""
