"""A gain as its feedback loop sees it: without the outputs that no input moves."""

from dataclasses import replace

import numpy as np

from protocol.gain import Gain


def fed_back_part(gain: Gain) -> Gain:
    """The linear controller, with each load at its y0. η keeps its meaning."""
    kept, m, model = gain.roles.fed_back, gain.inputs, gain.predictor
    if len(kept) == gain.outputs:
        return gain
    if model:
        model = replace(
            model,
            C=model.C[kept],
            innovation=model.innovation[np.ix_(kept, kept)],
            y_spread=model.y_spread[kept],
            longest_hold=None if model.longest_hold is None else model.longest_hold[kept],
        )
    G2 = np.hstack([gain.G2[:, :m], gain.G2[:, m:][:, kept]])
    return replace(gain, G2=G2, y0=gain.y0[kept], predictor=model, schedule=None, roles=gain.roles.of(kept))
