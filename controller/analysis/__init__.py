"""Reading recordings, reports, exports and comparisons."""
