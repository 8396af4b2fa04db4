"""Where adaptation stands, for the status and the log."""

from typing import NamedTuple


class Standing(NamedTuple):
    updates: int = 0  # gains that it has put in since the daemon started
    message: str = "Nothing is learned until a gain regulates."
    changed: str | None = None  # how the plant differs from the running gain's model, and what to do
