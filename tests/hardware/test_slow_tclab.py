"""A TCLab on a Leonardo, which reads slowly and stops reading when the port closes."""

import os
import signal
import threading
from contextlib import closing

import pytest

from drivers.link import LinkSettings, PlantInfo, SafeInput
from drivers.serial_probe import identify
from drivers.tclab_link import TCLabLink
from tests.hardware.example_rigs import start_daemon
from tests.hardware.tclab_board import LeonardoTCLab
from tests.hardware.terminal import show_as_usb
from tests.support.processes import wait_for

PATIENCE = 20
POWER = [12.34, 56.78]
TICK = b"SCAN\nQ1 12.34\nQ2 56.78\n"


@pytest.fixture
def board(request, bench, monkeypatch):
    with LeonardoTCLab(bench.folder / "tclab", **getattr(request, "param", {})) as board:
        show_as_usb(monkeypatch, board.device)
        yield board


def link_to(board):
    return closing(TCLabLink(LinkSettings("tclab", board.port, 5.0, 15.0, (0.0, 0.0))))


def after_bytes(board, count, action):
    """Call `action` in the board's thread, once it has read that many more bytes."""
    target = board.bytes_read + count
    board.on_byte = lambda: board.bytes_read == target and action()


def assert_off_for_good(board):
    """No command is left in the queue that could turn a heater on when the port next opens."""
    assert board.heaters == (0, 0)
    assert b"Q" not in board._unfinished + board.read(0)


def test_a_tick_is_short_and_is_timed_at_its_length(board):
    with link_to(board) as link:
        link.open(PATIENCE)
        start = board.bytes_read
        link.send(0, POWER)
        assert link.receive(PATIENCE)[2] == POWER
        assert board.bytes_read - start == len(TICK)
        assert link.counters["round_trip_us"] > 10_000 * len(TICK)


def test_identify_leaves_its_heaters_alone(board):
    board.model.Q1(30)
    assert identify(board.port) == ("tclab", 115200, PlantInfo(2, 2, "host"))
    assert board.heaters == (30, 0)


@pytest.mark.parametrize("board", [{"test_time": 0.001}], indirect=True)  # ten times as fast, for many cases
@pytest.mark.parametrize("phase", range(1, len(TICK) + 1))
def test_closing_at_any_byte_of_a_tick_leaves_the_heaters_off(board, phase):
    with link_to(board) as link:
        link.open(PATIENCE)
        link.send(0, POWER)
        link.receive(PATIENCE)
        after_bytes(board, phase, (reached := threading.Event()).set)
        link.send(1, POWER)
        assert reached.wait(PATIENCE)
        if phase % 2:
            link.stop()
    assert_off_for_good(board)


@pytest.mark.parametrize("board", [{"version": v} for v in ("2.0.1", "1.2.3", "1.01")], indirect=True)
def test_a_stop_behind_several_ticks_is_waited_for(board):
    with link_to(board) as link:
        link.open(PATIENCE)
        for k in range(3):
            link.send(k, POWER)
            link.stop()
        link.send(3, POWER)
        assert link.confirm_stop() is SafeInput.CONFIRMED
        assert board.heaters == (0, 0)
    wait_for(lambda: not board.is_open)
    assert board.heaters == (0, 0)


def test_make_safe_outlasts_what_a_crash_left_in_the_queue(board):
    port = os.open(board.port, os.O_WRONLY | os.O_NOCTTY)
    os.write(port, b"VER\n" + TICK + b"VER\n" + TICK[:-4])
    os.close(port)
    with link_to(board) as link:
        assert link.make_safe() is SafeInput.CONFIRMED
    assert board.history
    assert_off_for_good(board)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "number", "phase"),
    [
        ("supervisor", signal.SIGTERM, 1),
        ("supervisor", signal.SIGINT, 12),
        ("supervisor", signal.SIGTERM, 20),
        ("supervisor", signal.SIGKILL, 6),
        ("loop", signal.SIGKILL, 9),
    ],
)
def test_the_daemon_leaves_the_heaters_off_whenever_it_is_stopped(bench, board, victim, number, phase):
    daemon = start_daemon(bench, "tclab", board.port, "--arm", period=1.0, timeout=10.0)
    pid = daemon.wait_until(lambda status: status["tick"] >= 1 and status["connected"])["processes"][victim]
    wait_for(lambda: all(board.heaters))
    after_bytes(board, phase, lambda: os.kill(pid, number))
    if victim == "loop":
        daemon.wait_for_state("fault")
        daemon.popen.terminate()
    daemon.popen.wait(60)
    if daemon.popen.returncode == -signal.SIGKILL:
        wait_for(lambda: not board.is_open)
    else:
        assert "the safe input applied" in daemon.output.splitlines()[-1]
    assert_off_for_good(board)
