"""What the three processes share: the ring, the channel and the messages on it."""
