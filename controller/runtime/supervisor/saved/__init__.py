"""What outlives a daemon: the latest gain that works, the model, and a latched fault."""
