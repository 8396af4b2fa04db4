"""Where adaptation stands, for the status and the log."""

from typing import NamedTuple


class Standing(NamedTuple):
    updates: int = 0  # gains that it has put in since the daemon started
    message: str = "Adaptation waits for a regulating loop, and for a move of its setpoint."
    changed: str | None = None  # how the plant differs from the running gain's model, and what to do

    def without(self, sentence: str) -> "Standing":
        end = f" {sentence}"
        return Standing(
            self.updates, self.message.removesuffix(end), self.changed and self.changed.removesuffix(end)
        )
