"""The daemon, with the example rig file, against the `tclab` package's simulator."""

import os
import signal

import numpy as np
import pytest

from controller.analysis.run_log import read_run
from tests.hardware.example_rigs import start_daemon
from tests.hardware.tclab_board import TCLabBoard
from tests.support.processes import wait_for

SETPOINT = [50.0, 40.0]
SETTLING, HELD = 120, 360  # ticks: 10 minutes, then 30


@pytest.fixture
def board(bench):
    with TCLabBoard(bench.folder / "tclab") as board:
        yield board


def hold_setpoint(bench, board):
    """The inputs while exploring, and the mean errors of the readings and of the true temperatures."""
    daemon = start_daemon(bench, "tclab", board.port, "--arm", "--lockstep")
    explored = daemon.wait_for_state("regulating", timeout=300)["learning"]["samples"]
    start = daemon.do("setpoint", y=SETPOINT)["tick"] + SETTLING
    status = daemon.wait_ticks(SETTLING + HELD + 10)
    assert (status["state"], status["rollback"]) == ("regulating", None)
    assert daemon.end(signal.SIGTERM) == 0
    history, read = np.array(board.history), read_run(status["log"]["path"]).y
    errors = [np.abs(y[start : start + HELD] - SETPOINT).mean(axis=0) for y in (read, history[:, :2])]
    return history[:explored, 2:], *errors


@pytest.mark.slow
def test_it_explores_learns_holds_two_temperatures_and_ends_with_the_heaters_off(bench, board):
    explored, read_error, true_error = hold_setpoint(bench, board)
    assert explored.mean(axis=0) == pytest.approx([40, 40], abs=15)
    assert read_error.max() < 0.3
    assert true_error.max() < 0.3
    assert min(board.history[-1][2:]) > 0
    assert board.heaters == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("event", ["stop", "limit", "loop killed", "supervisor killed"])
def test_the_heaters_go_off_between_ticks(bench, board, event):
    if event == "limit":
        board.tamper = lambda command, reply: b"120.0\r\n" if command == "T2" else reply
    daemon = start_daemon(bench, "tclab", board.port, "--arm", period=600.0)
    wait_for(lambda: board.history)
    assert min(board.history[0][2:]) > 0
    if event == "stop":
        daemon.do("stop")
    elif event != "limit":
        os.kill(daemon.status()["processes"][event.split()[0]], signal.SIGKILL)
    wait_for(lambda: board.heaters == (0, 0))
    assert [row[2:] for row in board.history[1:]] in ([], [(0, 0)])  # one sample may confirm it


def test_etaloop_safe_turns_off_heaters_that_a_crash_left_on(bench, board):
    board.model.Q1(80)
    limits = {"u_min": [0, 0], "u_max": [100, 100]}
    rig = bench.write_rig(period=5.0, plant={"driver": "tclab", "port": board.port}, limits=limits)
    assert bench.run("safe", rig).returncode == 0
    assert board.heaters == (0, 0)
