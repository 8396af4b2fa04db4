"""The loop's processor: who gets one, and that the supervisor, the learner and the page keep off it."""

import os
import signal
import sys

import pytest

from protocol.processors import claim_processor, with_siblings
from tests.support.processes import wait_for
from tests.support.served_page import ServedPage
from tests.support.wire_plant import WirePlant

ALL = frozenset(os.sched_getaffinity(0))
pytestmark = pytest.mark.skipif(with_siblings({min(ALL)}) == ALL, reason="needs two cores")
FAST = 0.002


def all_but(cpu):
    return ALL if cpu is None else ALL - with_siblings({cpu})


def places(pid):
    """Where its threads may run."""
    found = set()
    for thread in os.listdir(f"/proc/{pid}/task"):
        try:
            found.add(frozenset(os.sched_getaffinity(int(thread))))
        except ProcessLookupError:
            continue
    return found


def start(bench, cpu, *flags, **tables):
    learning = {"method": "none", "pid": {"kp": 1.0}}  # so the learner has nothing to load
    daemon = bench.daemon(*flags, realtime={"cpu": cpu, "max_overruns": 100}, learning=learning, **tables)
    return daemon, daemon.wait_for_state("idle")["processes"]


def start_on_a_free_processor(bench):
    """Other tests' daemons may hold them all for a while."""

    def pinned():
        daemon, processes = start(bench, None, period=FAST)
        if places(processes["loop"]) != {ALL}:
            return daemon, processes
        daemon.end()
        return None

    return wait_for(pinned, timeout=300)


@pytest.mark.slow
def test_a_fast_loop_takes_a_processor_unasked_and_a_second_does_not_take_the_same(bench):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon, processes = start_on_a_free_processor(bench)
    (cpu,) = os.sched_getaffinity(processes["loop"])
    assert places(processes["supervisor"]) == places(processes["learner"]) == {all_but(cpu)}
    daemon.wait_for_output(f"obtained CPU {cpu}")

    other = f"ipc://{bench.folder}/other.sock"
    bench.plant("aircraft", "--endpoint", other)
    second, its = start(bench, None, name="second", period=FAST, plant={"endpoint": other})
    assert os.sched_getaffinity(its["loop"]) != {cpu}
    second.end()
    third, _ = start(bench, cpu, name="third", plant={"endpoint": other})
    third.wait_for_output(f"another etaloop's loop is on the core of CPU {cpu}")
    third.end()

    os.kill(processes["loop"], signal.SIGKILL)
    new = daemon.wait_until(lambda s: s["processes"]["loop"] != processes["loop"])["processes"]["loop"]
    wait_for(lambda: os.sched_getaffinity(new) == {cpu})
    daemon.end()
    wait_for(lambda: claim_processor(cpu), timeout=300).close()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cpu", "period", "flags"), [("any", FAST, ()), (None, 0.005, ()), (None, FAST, ("--lockstep",))]
)
def test_no_other_loop_does(bench, cpu, period, flags):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    _, processes = start(bench, cpu, *flags, period=period)
    assert [places(pid) for pid in processes.values()] == [{ALL}] * 3


def test_the_supervisor_and_every_learner_keep_off_it(bench):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon, first = start(bench, max(ALL))
    assert os.sched_getaffinity(first["loop"]) == {max(ALL)}
    assert places(first["supervisor"]) == places(first["learner"]) == {all_but(max(ALL))}
    os.kill(first["learner"], signal.SIGKILL)
    status = daemon.wait_until(lambda s: s["processes"]["learner"] not in (None, first["learner"]))
    assert places(status["processes"]["learner"]) == {all_but(max(ALL))}


@pytest.mark.slow
def test_with_no_other_processor_they_share_it(bench):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    bench.launcher += ["taskset", "--cpu-list", str(max(ALL))]
    _, processes = start(bench, max(ALL))
    assert [places(pid) for pid in processes.values()] == [{frozenset({max(ALL)})}] * 3


@pytest.mark.slow
def test_a_drivers_process_has_neither_the_loops_processor_nor_its_priority_from_its_first_moment(bench):
    (bench.folder / "board.py").write_text("def read():\n    return [0.0]\ndef write(u):\n    pass\n")
    (site := bench.folder / "site").mkdir()
    (site / "sitecustomize.py").write_text(
        "import os, sys\nif 'drivers.hosted.process' in sys.orig_argv:\n"
        f"    print('began with', os.sched_getscheduler(0), {ALL} <= os.sched_getaffinity(0), flush=True)"
    )
    daemon, _ = start(
        bench, max(ALL), plant={"driver": "python", "file": "board.py"}, env={"PYTHONPATH": str(site)}
    )
    daemon.wait_for_output("began with")
    assert f"began with {os.SCHED_OTHER} True" in daemon.output


@pytest.mark.slow
def test_the_pages_server_keeps_off_it_through_restarts_of_the_daemon(bench):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    served = ServedPage(bench, "ui", "--rig", bench.write_rig())
    for cpu in (max(ALL), min(ALL), None):
        daemon, processes = start(bench, cpu)
        assert places(processes["supervisor"]) == {all_but(cpu)}
        wait_for(lambda cpu=cpu: places(served.process.pid) == {all_but(cpu)})
        daemon.end()


@pytest.mark.slow
def test_so_does_a_browser_that_it_starts(bench):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon, _ = start(bench, max(ALL))
    browser = bench.folder / "browser"
    browser.write_text(f"#!{sys.executable}\nimport os\nprint('browser on', sorted(os.sched_getaffinity(0)))")
    browser.chmod(0o755)
    page = bench.start("ui", "--rig", daemon.rig, BROWSER=str(browser))
    page.wait_for_output(f"browser on {sorted(all_but(max(ALL)))}")
