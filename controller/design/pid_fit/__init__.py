"""The best PID for the model that a gain carries. See docs/export.md."""
