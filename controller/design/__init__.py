"""Pure functions from a model to a gain, and to what the loop needs beside it. No I/O, no clock."""
