"""`etaloop report` and `etaloop learn` on the real daemon's log."""

import json
import signal

import pytest

from controller.analysis.report.page import render_report
from controller.analysis.run_log import read_run
from sim_plant.rigs import RIGS, Simulation
from tests.analysis.run_logs import ticks, write_log
from tests.support.browser import visit
from tests.support.in_process import etaloop
from tests.support.lockstep import lockstep, rig_tables
from tests.support.processes import wait_for


@pytest.mark.slow
def test_a_killed_daemon_s_log_gives_a_report_and_a_gain(bench):
    bench.plant({"A": [[0.8]], "B": [[0.5]], "C": [[1.0]], "sensor_noise": 0.02, "disturbance": 0.2})
    daemon = bench.daemon("--arm", "--lockstep", cost={"Qy": 10.0, "R": 2.0})
    daemon.wait_for_state("regulating")
    (log,) = wait_for(lambda: list(bench.folder.glob("runs/*.mcap")))
    wait_for(lambda: log.stat().st_size > 10_000 and read_run(log).in_state("regulating").sum() > 100)
    daemon.end(signal.SIGKILL)

    assert "Learned a firm gain" in bench.run("report", log, "--out", "report.html", check=True).stdout
    page = bench.folder / "report.html"
    requests, console, (figures, verdict) = visit(
        page, '[document.querySelectorAll("svg").length, document.querySelector("#verdict").innerText]'
    )
    assert (requests, console) == ([page.as_uri()], [])
    assert figures >= 7 and "regulated with it; the log is unfinished" in verdict

    etaloop(bench.folder, "learn", log, "--out", "gain.json").check_returncode()
    gain = json.loads((bench.folder / "gain.json").read_text())
    assert (gain["period"], gain["evidence"]["Qy"], gain["evidence"]["R"]) == (0.005, [[10]], [[2]])
    assert gain["evidence"]["samples"] == read_run(log).in_state("exploring", "learning").sum()


def test_a_wrong_file_is_refused_and_no_log_is_overwritten(bench):
    log = write_log(bench.folder / "a.mcap", ticks([1], [2]))
    other = write_log(bench.folder / "older", ticks([1], [2]))
    before = log.read_bytes(), other.read_bytes()
    (bench.folder / "notes").write_text("hello")
    for source, out, message in (
        ("notes", "a.html", "not an MCAP file"),
        (log, log, "the file being read"),
        (log, other, "would overwrite a data file"),
    ):
        result = etaloop(bench.folder, "report", source, "--out", out)
        assert result.returncode == 2 and message in result.stderr
    assert (log.read_bytes(), other.read_bytes()) == before and not (bench.folder / "a.html").exists()


def test_a_user_s_page_is_replaced_only_by_force_and_a_report_freely(bench):
    log, page = write_log(bench.folder / "a.mcap", ticks([1], [2])), bench.folder / "index.html"
    page.write_text("<!DOCTYPE html>\n<title>My oven</title>")
    refused = etaloop(bench.folder, "report", log, "--out", page)
    assert refused.returncode == 1 and "--force" in refused.stderr and "My oven" in page.read_text()
    for flags in (["--force"], []):
        assert etaloop(bench.folder, "report", log, "--out", page, *flags).returncode == 0
    assert "etaloop run report" in page.read_text()


@pytest.mark.slow
def test_after_a_tune_and_a_rollback_the_report_is_of_the_running_gain(tmp_path):
    rig = RIGS["gearmotor"]
    with lockstep(Simulation(rig), rig_tables(rig, 1, 0, with_range=True), tmp_path) as daemon:
        daemon.learn()
        for command, fields in (("tune", {"speed": 0.5}), ("setpoint", {"y": [90.0]}), ("rollback", {})):
            assert daemon.ask(command, **fields)["ok"]
            daemon.run(50)
    page, verdict = render_report(run := read_run(max(tmp_path.rglob("*.mcap"))))
    assert "Speed: 1." in page and "Speed: 0.5" not in page
    assert f"(tick {run.on('/gain')[1].message['k']}) and was still in at the end" in " ".join(verdict.lines)
