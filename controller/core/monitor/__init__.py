"""Judging a running gain by what the plant does."""
