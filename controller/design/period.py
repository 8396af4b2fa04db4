"""The warning for a gain that does not say how often it is to run."""

from controller.design.closed_loop import has_feedback
from controller.model.gain import Gain


def missing_period(gain: Gain, assumed: float | None = None) -> str | None:
    """None if nothing is amiss. `assumed` is the period at which the gain will run, where that is known."""
    if gain.period or not has_feedback(gain):
        return None
    doubt = (
        f"it is taken to be for the rig's {assumed:g} s"
        if assumed
        else "nothing can check that it runs at the right one"
    )
    return (
        f"the gain has no period, so {doubt}. At any period but its own, the loop may be unstable. "
        'Give `etaloop learn` the seconds between rows with --period, or set "period" in the gain file.'
    )
