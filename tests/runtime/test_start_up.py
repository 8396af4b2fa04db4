"""What each of the daemon's processes loads, which is most of the time that a start takes."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("process", "spared"), [("loop", "scipy"), ("learner", "numpy"), ("supervisor", "scipy.signal")]
)
def test_a_process_starts_without_the_slow_library_that_it_does_not_need(process, spared):
    script = f"import sys, controller.runtime.{process}.process; sys.exit({spared!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
