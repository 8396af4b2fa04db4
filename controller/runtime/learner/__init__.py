"""The process that fits models and checks gains, at low priority."""
