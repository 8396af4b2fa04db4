"""Measuring the frequency response of a loop while it regulates. See docs/sweep.md."""
