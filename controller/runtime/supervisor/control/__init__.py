"""The control socket, and what each of its commands does."""
