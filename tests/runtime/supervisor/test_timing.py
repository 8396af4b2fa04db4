import numpy as np
import pytest

from controller.runtime.supervisor.journal.timing import Percentiles


def test_percentiles_match_numpy():
    values, percentiles = np.random.default_rng(0).lognormal(3, 1, 20_000), Percentiles()
    for batch in np.split(np.append(values, np.nan), [5, 700]):
        percentiles.add(batch)
    expected = dict(zip(("p50", "p99", "max"), np.percentile(values, [50, 99, 100]), strict=True))
    assert percentiles.summary() == pytest.approx(expected, rel=0.025)
