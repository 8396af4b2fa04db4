"""Reading the files that people have: `formats` opens a `Table`, for a `recording` or a `profile`."""
