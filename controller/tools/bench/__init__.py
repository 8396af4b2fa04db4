"""What rate this machine can hold, measured beside a baseline in the same run. See docs/install.md."""
