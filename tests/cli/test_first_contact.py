"""Installing, the demo, and what every command owes its user."""

import json
import re
import shutil
import signal
import site
import subprocess
import sys
from pathlib import Path

import pytest

from controller.cli.main import COMMANDS
from controller.tools.bench.summary import lines
from tests.support.processes import is_running, wait_for
from tests.support.tools import require

ROOT = Path(__file__).parents[2]


def demo_processes(output):
    return map(int, re.search(r"process (\d+) and the daemon (\d+)", output).groups())


@pytest.mark.slow
def test_the_demo_works_when_installed_from_git_outside_the_checkout(bench):
    def run(*command):
        outside = {name: value for name, value in bench.env.items() if name != "PYTHONPATH"}
        result = subprocess.run(command, cwd=bench.folder, env=outside, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    copy = bench.folder / "source"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "runs"))
    git = [require("git", "git"), "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "-m", "all"]):
        run(*git, *command)
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    # The dependencies are borrowed, so that no network is needed. The checkout is not: a folder named in a
    # .pth file does not have its own .pth files read.
    packages = next(bench.folder.glob("venv/lib/*/site-packages"))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    python = bench.folder / "venv/bin/python"
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"
    run(python, "-m", "pip", "install", *offline, f"git+file://{copy}")
    shutil.rmtree(copy)
    assert run(python, "-c", "import controller; print(controller.__file__)").startswith(str(packages))
    output = run(bench.folder / "venv/bin/etaloop", "demo")
    assert "rank 55 of 55" in output
    assert "refused" in output
    assert float(re.search(r"Relative error: (\S+)", output)[1]) < 1e-5
    assert not any(map(is_running, demo_processes(output)))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_demo_leaves_nothing_behind(bench, number):
    (scratch := bench.folder / "tmp").mkdir()
    demo = bench.start("demo", TMPDIR=str(scratch))
    demo.wait_for_output("rank")
    demo.end(number)
    wait_for(lambda: not any(map(is_running, demo_processes(demo.output))))
    assert list(scratch.iterdir()) == []


def test_ctl_starts_without_the_heavy_libraries(bench):
    bench.env["PYTHONPROFILEIMPORTTIME"] = "1"
    result = bench.run("ctl", "stop")
    assert (result.returncode, "no daemon is running" in result.stderr) == (1, True)
    assert not re.search(r"\| +(numpy|scipy|matplotlib)$", result.stderr, re.MULTILINE)


@pytest.mark.slow
def test_help_lists_every_command_and_bad_usage_exits_with_2(bench):
    listing = bench.run("--help").stdout
    assert [name for name in COMMANDS if f" {name} " not in listing] == []
    for arguments in (
        ["frobnicate"],
        ["run"],
        ["run", "absent.toml"],
        ["plant", "aircarft"],
        ["ctl", "jump"],
    ):
        assert bench.run(*arguments).returncode == 2
    assert "a command of `ctl`: etaloop ctl tune --speed 2" in bench.run("tune", "--speed", "2").stderr


@pytest.mark.slow
def test_bench_measures_each_part_for_both_gains_idle_and_while_learning(bench):
    results = json.loads(bench.run("bench", "--seconds", "0.1", "--json").stdout)
    for figures in (results, results["surveyed"]):
        assert figures["tick"].keys() == {"regulating", "exploring", "python_control"}
        assert figures["whole_tick"]["bytes_kept"] == 0
    for part in (results["turnaround"], results["surveyed"]["turnaround"], results["lateness"]):
        for load in ("idle", "learning"):
            spread = part[load]["daemon"]
            assert 0 <= spread["p50"] <= spread["p99"] <= spread["max"]
    assert "surveyed gain, learning" in "\n".join(lines(results))
