"""Devices whose code may block, raise or crash. Each runs in a process of its own, out of the loop's way."""
