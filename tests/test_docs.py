"""The manual's commands and samples run, its links lead somewhere, and its reference is complete."""

import contextlib
import fcntl
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from controller import api
from controller.cli.main import COMMANDS
from drivers.registry import DRIVERS, link_class
from protocol.rig_file import RigFile
from protocol.schema import known_keys, parse_toml
from tests.support.processes import wait_for
from tests.support.run_page import blocks

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXCUSES = ("needs hardware", "needs root", "benchmark", "installs")


def runs_something(page):
    return any(kind in ("sh", "python") and not note.startswith("not run") for kind, note, _ in blocks(page))


def signal_group(group, number):
    """False once the group is empty."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(group, number)
        return True
    return False


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(runs_something, PAGES)], ids=lambda page: page.name)
def test_the_samples_run(bench, page):
    shutil.copytree(ROOT / "deploy", bench.folder / "deploy", ignore=shutil.ignore_patterns("runs"))
    env = bench.env | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    log = bench.folder / "page.out"
    with open(__file__) as lock, log.open("w") as output:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the pages share the default port
        command = [sys.executable, "-m", "tests.support.run_page", page]
        runner = subprocess.Popen(
            command, cwd=bench.folder, env=env, stdout=output, stderr=output, process_group=0
        )
        try:
            status = runner.wait()
        finally:
            signal_group(runner.pid, signal.SIGTERM)
            runner.wait()
            wait_for(lambda: not signal_group(runner.pid, 0), "the page's processes to end")
    assert status == 0, log.read_text()
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_blocks_are_sound(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
    for kind, note, code in blocks(page):
        assert kind in ("sh", "python", "toml", "text", "json", "c", "cpp", "matlab"), code
        assert not note.startswith("not run") or note.removeprefix("not run: ") in EXCUSES
        if kind == "toml":
            parse_toml(code)


def test_the_source_names_only_pages_that_exist():
    folders = ("controller", "deploy", "drivers", "protocol", "sim_plant", "tests")
    kinds = {".py", ".js", ".html", ".c", ".h", ".ino", ".toml", ".service", ".rules"}
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.suffix in kinds]
    named = {name for path in files for name in re.findall(rb"docs/([\w-]+\.md)", path.read_bytes())}
    assert {name.decode() for name in named} <= {page.name for page in PAGES}


def test_the_reference_is_complete():
    def missing(page, names):
        return [name for name in names if name not in (ROOT / page).read_text()]

    of_drivers = [key for name in DRIVERS for key in known_keys(link_class(name).keys, "plant.")]
    keys = [key for key in known_keys(RigFile) + of_drivers if "." in key]
    assert missing("docs/rig-file.md", [f"`{key}`" for key in keys]) == []
    assert missing("docs/commands.md", [f"etaloop {name}" for name in COMMANDS]) == []
    assert missing("docs/python-api.md", api.__all__) == []
    assert missing("README.md", [f"docs/{page.name}" for page in PAGES[1:]]) == []
