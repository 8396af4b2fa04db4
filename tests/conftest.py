import os
import tempfile
from pathlib import Path

import pytest

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

pytest.register_assert_rewrite("tests.support.processes")

from hypothesis import settings  # noqa: E402

from tests.support.processes import Bench  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")


@pytest.fixture
def bench():
    # Not tmp_path, which can be too long for a socket's name.
    with tempfile.TemporaryDirectory(prefix="eta") as folder:
        bench = Bench(Path(folder), forks=True)
        yield bench
        bench.close()
