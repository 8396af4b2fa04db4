import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = {"controller", "drivers", "protocol", "sim_plant"}
LITTER = ("runs/rig-latest-gain.json", "old.mcap", "__pycache__/board.pyc", ".mypy_cache/data.json")


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def run(*command, cwd, **env):
    outside = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(command, cwd=cwd, env=outside | env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="session")
def used_checkout(tmp_path_factory):
    """A copy in which a rig has run, and what its deploy folder held before."""
    copy = tmp_path_factory.mktemp("checkout")
    litter = shutil.ignore_patterns("runs", "*.mcap", "__pycache__", ".*")
    for name in (*PACKAGES, "deploy"):
        shutil.copytree(ROOT / name, copy / name, ignore=litter)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    (copy / "deploy/added.py").write_text("# an example that no list names\n")
    shipped = contents(copy / "deploy")
    for name in LITTER:
        (copy / "deploy" / name).parent.mkdir(exist_ok=True)
        (copy / "deploy" / name).write_text("litter")
    return copy, shipped


@pytest.fixture(scope="session")
def installed(used_checkout, tmp_path_factory):
    """The wheel, and the Python of an environment that has it."""
    folder = tmp_path_factory.mktemp("installed")
    # This makes the sdist, and the wheel from that.
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, cwd=used_checkout[0])
    (wheel,) = folder.glob("*.whl")
    venv.create(folder / "env")
    python = folder / "env/bin/python"
    pip = sys.executable, "-m", "pip", "--python", python
    run(*pip, "install", "--no-index", "--no-deps", "--no-compile", wheel, cwd=folder)
    # The libraries are this environment's. A path's .pth files are not read, so the checkout stays unseen.
    (site,) = folder.glob("env/lib/python*/site-packages")
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return wheel, python
