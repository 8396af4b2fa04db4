"""The best PID for the model that a gain carries. See docs/pid-export.md."""
