"""A user's Python file as the driver, through the real daemon, judged by what that file is told to write."""

import os
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.support.processes import ETALOOP, is_running, wait_for

# Each of read.txt and write.txt, while it exists, is run at the start of that function.
BOARD = """
import ctypes, math, os, signal, subprocess, sys, time
from pathlib import Path

import numpy as np

def mishap(name):
    return Path(name).read_text() if Path(name).exists() else ""

def read():
    scope = {"y": 1.0}
    exec(mishap("read.txt"), globals(), scope)
    return scope["y"]

def write(u):
    exec(mishap("write.txt"))
    with open("written.txt", "a") as file:
        print(os.getpid(), *u, file=file)
"""
DEAF = "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM]); time.sleep(1e4)"
HOLDS_THE_INTERPRETER = DEAF.replace("time.sleep(1e4)", "ctypes.PyDLL(None).sleep(10000)")
PLANT = {"driver": "python", "file": "board.py"}


def last_lines(path, count):
    return np.loadtxt(path.read_text().split("\n")[:-1][-count:], ndmin=2)


class Board:
    """In manual, at an input of 7. The safe input is 2."""

    def __init__(self, bench, timeout=3.0):
        self.folder = bench.folder
        (bench.folder / "board.py").write_text(BOARD)
        limits = {"u_min": [0.0], "u_max": [10.0], "u_safe": [2.0], "bad_samples": 2, "response_time": np.inf}
        self.daemon = bench.daemon(period=0.02, plant=PLANT | {"timeout": timeout}, limits=limits)
        self.daemon.wait_for_state("idle")
        self.drive()

    def drive(self):
        self.daemon.do("manual", u=[7.0])
        wait_for(lambda: (self.folder / "written.txt").exists() and self.u == 7)
        self.pid = int(last_lines(self.folder / "written.txt", 1)[0, 0])

    @property
    def u(self):
        return last_lines(self.folder / "written.txt", 1)[0, 1]

    def spoil(self, function, code):
        (self.folder / "next").write_text(code)
        (self.folder / "next").rename(self.folder / f"{function}.txt")

    def fault(self, safe_input):
        return self.daemon.wait_until(lambda s: s["fault"] and s["safe_input"] == safe_input)["fault"]


def test_the_daemon_holds_the_example_at_a_setpoint(bench):
    plant, limits = (
        PLANT | {"file": str(Path(__file__).parents[2] / "deploy/board.py")},
        {"u_min": 0, "u_max": 1},
    )
    learning = {"method": "none", "pid": {"kp": 0.05, "ki": 0.002, "setpoint": 60.0}}
    daemon = bench.daemon("--arm", "--lockstep", period=1.0, plant=plant, limits=limits, learning=learning)
    daemon.wait_for_state("regulating")
    assert daemon.wait_ticks(300)["y"] == pytest.approx([60], abs=0.2)
    assert daemon.end() == 0 and "stopped, with the safe input applied" in daemon.output


BAD_READS = {
    "raise OSError(121, 'Remote I/O error')": "line 12, in read, raised OSError: [Errno 121] Remote I/O",
    "sys.exit(3)": "raised SystemExit: 3",
    "os.kill(os.getpid(), signal.SIGKILL)": "crashed",
    "while True: pass": "line 12, in read, hung",
    "while True:\n try: time.sleep(1e4)\n except: pass": "hung for",
    HOLDS_THE_INTERPRETER: "went silent",
    "y = None": "returned None",
    "y = [1.0, 2.0]": "It must return 1 number(s)",
    "y = math.nan": "nan",
}


@pytest.mark.slow
def test_whatever_read_does_wrong_is_a_fault_and_the_safe_input_gets_through(bench):
    board = Board(bench)
    for code, words in BAD_READS.items():
        board.spoil("read", code)
        fault = board.fault("confirmed")
        assert words in fault and "with the safe input applied" in fault
        assert board.u == 2, code
        wait_for(lambda: not is_running(board.pid))
        if "hung" not in words and "silent" not in words:  # a first reading is given long
            assert not board.daemon.ask("reset")["ok"]
        board.spoil("read", "")
        board.daemon.do("reset")
        board.drive()


@pytest.mark.slow
@pytest.mark.parametrize("code", ["raise RuntimeError('bus error')", "time.sleep(1e4)"])
def test_a_safe_input_that_does_not_get_through_is_told_and_tried_again(bench, code):
    board = Board(bench, timeout=1.5)
    board.spoil("write", code)
    assert "NOT confirmed" in board.fault("unconfirmed") and board.u == 7
    board.spoil("write", "")
    assert "safe input applied" in board.fault("confirmed") and board.u == 2


@pytest.mark.slow
def test_an_exit_without_the_safe_input_says_so(bench):
    board = Board(bench)
    board.spoil("write", "raise RuntimeError('bus error')")
    assert board.daemon.end() == 1
    assert "ended, with the safe input NOT confirmed" in board.daemon.output
    assert "safe input applied" not in board.daemon.output
    result = bench.run("safe", board.daemon.rig)
    assert result.returncode == 1 and "bus error" in result.stderr


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_with_the_whole_daemon_lost_the_files_process_writes_the_safe_input(bench, number):
    board = Board(bench)
    loop = board.daemon.status()["processes"]["loop"]
    os.kill(board.daemon.pid, signal.SIGSTOP)
    os.kill(loop, number)
    wait_for(lambda: board.u == 2)
    os.kill(loop, signal.SIGKILL)
    board.daemon.end(signal.SIGKILL)
    wait_for(lambda: not is_running(board.pid))


@pytest.mark.slow
def test_a_process_that_cannot_be_interrupted_does_not_outlive_its_loop(bench):
    board = Board(bench, timeout=60.0)
    board.spoil("read", f"Path('stuck').touch(); {HOLDS_THE_INTERPRETER}")
    wait_for((bench.folder / "stuck").exists)
    os.kill(board.daemon.status()["processes"]["loop"], signal.SIGKILL)
    assert "loop process" in board.fault("confirmed") and board.u == 2
    assert not is_running(board.pid)


@pytest.mark.slow
@pytest.mark.parametrize("code", [DEAF, "while True:\n try: time.sleep(1e4)\n except: pass"])
def test_a_stuck_call_gives_way_to_the_safe_input_with_no_daemon_left(bench, code):
    board = Board(bench, timeout=60.0)
    loop = board.daemon.status()["processes"]["loop"]
    board.spoil("read", f"Path('stuck').touch()\n{code}")
    wait_for((bench.folder / "stuck").exists)
    os.kill(loop, signal.SIGSTOP)
    board.daemon.end(signal.SIGKILL)
    os.kill(loop, signal.SIGKILL)
    wait_for(lambda: board.u == 2 and not is_running(board.pid))


@pytest.mark.slow
def test_a_program_that_the_file_started_is_ended_before_the_safe_input_is_confirmed(bench):
    board = Board(bench)
    board.spoil("read", "Path('child').write_text(str(subprocess.Popen(['sleep', '1000']).pid)); 1 / 0")
    board.fault("confirmed")
    assert not is_running(int((bench.folder / "child").read_text()))
    assert last_lines(bench.folder / "written.txt", 1)[0].tolist() != [board.pid, 2] and board.u == 2


def test_a_print_with_nobody_to_read_it_does_not_stop_a_write(bench):
    (bench.folder / "board.py").write_text(BOARD)
    (bench.folder / "write.txt").write_text("print('writing', flush=True)")
    reader, writer = os.pipe()
    os.close(reader)
    subprocess.run([*ETALOOP, "safe", bench.write_rig(plant=PLANT)], stderr=writer, check=True)
    os.close(writer)
    assert last_lines(bench.folder / "written.txt", 1)[0, 1] == 0


@pytest.mark.slow
def test_a_sensor_that_is_dead_at_start_up_does_not_leave_the_plant_on(bench):
    (bench.folder / "board.py").write_text(BOARD)
    (bench.folder / "read.txt").write_text("1 / 0")
    result = bench.run("run", bench.write_rig(plant=PLANT))
    assert result.returncode == 1 and "with the safe input applied" in result.stderr
    assert last_lines(bench.folder / "written.txt", 1)[0, 1] == 0


def test_a_write_that_never_runs_is_not_confirmed(bench):
    (bench.folder / "board.py").write_text("def read(): return 1\nasync def write(u): pass\n")
    result = bench.run("safe", bench.write_rig(plant=PLANT))
    assert result.returncode == 1 and "is async" in result.stderr


@pytest.mark.slow
def test_the_code_runs_without_the_loops_priority_and_a_lone_nan_is_bridged(bench):
    board = Board(bench)
    assert os.sched_getscheduler(board.pid) == os.SCHED_OTHER
    board.spoil("read", "y = np.array([np.nan]); os.remove('read.txt')")
    assert not board.daemon.wait_until(lambda status: status["link"]["bad_samples"])["fault"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        (None, 2, "cannot read the plant.file"),
        ("def read(:\n", 2, "line 1 is not valid Python"),
        ("import no_such_library\n", 1, "line 1, in <module>, raised ModuleNotFoundError"),
        ("def read(): return 1\n", 1, "has no function write"),
        ("def read(): return '21.5'\ndef write(u): pass\n", 1, "returned '21.5'"),
        ("def read(channel): return 1\ndef write(u): pass\n", 1, "missing 1 required positional"),
    ],
)
def test_a_bad_file_is_explained(bench, text, status, words):
    if text:
        (bench.folder / "board.py").write_text(text)
    result = bench.run("run", bench.write_rig(plant=PLANT))
    assert result.returncode == status and words in result.stderr


def test_under_the_unit_lgpio_makes_its_pipe_where_the_service_may_write(bench):
    """On import, lgpio makes a pipe in $LG_WD, or else in the working folder."""
    unit = (Path(__file__).parents[2] / "deploy/systemd/etaloop@.service").read_text()
    unit = unit.replace("%t", str(bench.folder / "run")).replace("%i", "heater")
    (writable := bench.folder / "run" / re.findall(r"(?m)^RuntimeDirectory=(.*)", unit)[0]).mkdir(
        parents=True
    )
    bench.env |= dict(re.findall(r"(?m)^Environment=(LG_\w+)=(.*)", unit))
    (bench.folder / "board.py").write_text(f"{BOARD}\nos.mkfifo(Path(os.getenv('LG_WD', '.'), '.lgd-nfy0'))")
    assert bench.run("safe", bench.write_rig(plant=PLANT)).returncode == 0
    assert list(bench.folder.rglob(".lgd-nfy0")) == [writable / ".lgd-nfy0"]


def test_a_file_may_import_its_neighbours_and_a_library_of_its_own_name(bench):
    (library := bench.folder / "library").mkdir()
    (library / "board.py").write_text("PIN = 4\n")
    (own := bench.folder / "own").mkdir()
    (own / "pins.py").write_text("def put(pin, u): print('pin', pin, 'at', u)\n")
    (own / "board.py").write_text(
        "import board, pins\ndef read(): return 0\ndef write(u): pins.put(board.PIN, u)\n"
        "if __name__ == '__main__': raise SystemExit\n"
    )
    bench.env["PYTHONPATH"] = os.pathsep.join([str(library), str(Path(__file__).parents[2])])
    result = bench.run("safe", bench.write_rig(plant=PLANT | {"file": "own/board.py"}))
    assert result.returncode == 0 and "pin 4 at [0.0]" in result.stderr
