import shlex
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.cli.trace_plot import plot
from tests.runtime.rigs import pushing
from tests.support.processes import ETALOOP, wait_for
from tests.support.tools import require

FINITE = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(FINITE, max_size=300), st.none() | FINITE, st.integers(13, 90), st.integers(1, 9))
def test_any_trace_fits_its_box(values, setpoint, width, height):
    lines = plot(values, [setpoint] * len(values), "cyan", width, height)
    assert [line.cell_len for line in lines] == [width] * height


def test_one_spike_among_thousands_of_samples_shows():
    values = [0.0] * 5000
    values[1234] = 1.0
    assert len(plot(values, [], "cyan", 40, 4)[0].plain.partition("│")[2].split()) == 1


@pytest.mark.slow
def test_it_shows_a_fault_in_a_small_window_and_survives_a_restart(bench):
    def tmux(*arguments):
        command = [require("tmux", "tmux"), "-u", "-S", bench.folder / "tmux", *arguments]
        return subprocess.run(command, capture_output=True, text=True, env=bench.env).stdout

    def wait_for_screen(*texts):
        wait_for(
            lambda: all(text in tmux("capture-pane", "-p") for text in texts),
            lambda: tmux("capture-pane", "-p"),
        )

    plant, daemon = pushing(bench, channels={"outputs": ["[bold]speed"], "output_units": ["rpm"]})
    assert "REGULATING" in bench.run("watch", "--endpoint", daemon.endpoint).stdout
    tmux("new-session", "-d", "-x100", "-y30", shlex.join([*ETALOOP, "watch", "--endpoint", daemon.endpoint]))
    bench.closers.append(lambda: tmux("kill-server"))
    wait_for_screen("REGULATING", "[bold]speed = ", "rpm", "│", "turnaround", "stale")
    tmux("resize-window", "-x44", "-y5")
    plant.offset = 100.0
    wait_for_screen("FAULT", "y_max")
    daemon.end()
    wait_for_screen("NO DAEMON")
    plant.offset = 0.0
    daemon = bench.daemon()
    wait_for_screen("FAULT", "restarted")
    daemon.do("reset")
    wait_for_screen("IDLE")
