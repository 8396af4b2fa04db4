"""A co-simulation FMU as a plant."""
