"""Judging a running gain by what the plant does.

The arithmetic is on plain floats, which CPython recycles. An iterator, an int above 256, or a call of min or
max would allocate.
"""
