"""The arithmetic of one tick. No I/O, and no allocation once built."""
