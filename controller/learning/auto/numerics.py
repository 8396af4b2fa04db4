"""The guard that keeps numerical trouble on odd data from reaching the user as a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from protocol.errors import NeedMoreData


@contextmanager
def guarded() -> Iterator[None]:
    """Overflow is expected in unstable trial models, and is tested for where it matters."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise NeedMoreData(
            "these data do not determine a model: the fit is numerically singular. Record for longer, with "
            "a random signal on every input, and leave out channels that repeat others."
        ) from None
