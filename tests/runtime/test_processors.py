"""With `realtime.cpu`, the supervisor, the learner and the page's server leave that processor to the loop."""

import os
import signal
import sys

import pytest

from tests.support.processes import wait_for
from tests.support.served_page import ServedPage
from tests.support.wire_plant import WirePlant

ALL = frozenset(os.sched_getaffinity(0))
pytestmark = pytest.mark.skipif(len(ALL) < 2, reason="needs two processors")


def places(pid):
    """Where its threads may run."""
    found = set()
    for thread in os.listdir(f"/proc/{pid}/task"):
        try:
            found.add(frozenset(os.sched_getaffinity(int(thread))))
        except ProcessLookupError:
            continue
    return found


def start(bench, cpu):
    daemon = bench.daemon(realtime={"cpu": cpu, "max_overruns": 100})
    return daemon, daemon.wait_for_state("idle")["processes"]


def test_the_supervisor_and_every_learner_keep_off_it(bench):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon, first = start(bench, max(ALL))
    assert os.sched_getaffinity(first["loop"]) == {max(ALL)}
    assert places(first["supervisor"]) == places(first["learner"]) == {ALL - {max(ALL)}}
    os.kill(first["learner"], signal.SIGKILL)
    status = daemon.wait_until(lambda s: s["processes"]["learner"] not in (None, first["learner"]))
    assert places(status["processes"]["learner"]) == {ALL - {max(ALL)}}


def test_with_no_other_processor_they_share_it(bench):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    bench.launcher += ["taskset", "--cpu-list", str(max(ALL))]
    _, processes = start(bench, max(ALL))
    assert [places(pid) for pid in processes.values()] == [{frozenset({max(ALL)})}] * 3


def test_the_pages_server_keeps_off_it_through_restarts_of_the_daemon(bench):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    served = ServedPage(bench, "ui", "--rig", bench.write_rig())
    for cpu in (max(ALL), min(ALL), None):
        daemon, processes = start(bench, cpu)
        assert places(processes["supervisor"]) == {ALL - {cpu}}
        wait_for(lambda others=ALL - {cpu}: places(served.process.pid) == {others})
        daemon.end()


def test_so_does_a_browser_that_it_starts(bench):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon, _ = start(bench, max(ALL))
    browser = bench.folder / "browser"
    browser.write_text(f"#!{sys.executable}\nimport os\nprint('browser on', sorted(os.sched_getaffinity(0)))")
    browser.chmod(0o755)
    page = bench.start("ui", "--rig", daemon.rig, BROWSER=str(browser))
    page.wait_for_output(f"browser on {sorted(ALL - {max(ALL)})}")
