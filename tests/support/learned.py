"""Gains for tests that are not about learning. Each is learned once, and kept until the learning changes."""

import fcntl
import hashlib
import shutil
from collections.abc import Callable
from functools import cache
from pathlib import Path

from controller.model.gain import Gain
from controller.model.gain_file import load_gain, save_gain
from tests.support.offline_survey import OfflineSurvey
from tests.support.shapes import LOOPS, SHAPES

ROOT = Path(__file__).parents[2]
LATEST = "runs/rig-latest-gain.json"
# All that a learned gain depends on.
_SOURCES = (
    "controller/core/*.py",
    "controller/design/**/*.py",
    "controller/learning/**/*.py",
    "controller/model/**/*.py",
    "controller/linalg.py",
    "controller/runtime/learner/*.py",
    "protocol/*.py",
    "sim_plant/rigs/*.py",
    "tests/design/regulated.py",
    "tests/runtime/heater.py",
    "tests/support/changing.py",
    "tests/support/offline_survey.py",
    "tests/support/shapes.py",
)


@cache
def _folder() -> Path:
    digest = hashlib.sha256()
    for path in sorted(path for pattern in _SOURCES for path in ROOT.glob(pattern)):
        digest.update(path.read_bytes())
    folder = ROOT / ".pytest_cache" / "gains" / digest.hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def learned_once(name: str, learn: Callable[[], Gain]) -> Path:
    """A gain file, to be read and never changed. Of several workers one learns, and the others wait."""
    path = _folder() / f"{name}.json"
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            save_gain(learn(), path)
    return path


def surveyed_file(name: str, seed: int = 0) -> Path:
    """The gain from a survey of that rig, at the middle of its working range."""
    return learned_once(f"{name}-{seed}", lambda: OfflineSurvey((LOOPS | SHAPES)[name], seed).learn())


def surveyed(name: str, seed: int = 0) -> Gain:
    return load_gain(surveyed_file(name, seed))


def as_saved(bench, gain_file: Path) -> None:
    """Have `run --arm` on the bench go on with this gain, as if an earlier daemon had learned it."""
    (bench.folder / LATEST).parent.mkdir(exist_ok=True)
    shutil.copy(gain_file, bench.folder / LATEST)
