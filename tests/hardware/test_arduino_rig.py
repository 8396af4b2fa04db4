"""The daemon, through pyserial and a pseudo-terminal, against the example sketch on an emulated Uno."""

import os
import signal
from contextlib import closing

import numpy as np
import pytest

from controller.analysis.run_log import read_run
from drivers.link import LinkError, LinkSettings, PlantInfo, SafeInput
from drivers.serial_link import SerialLink
from drivers.serial_probe import identify
from tests.hardware.arduino_rig import ArduinoRig
from tests.hardware.example_rigs import start_daemon
from tests.hardware.toolchain import build_sketch
from tests.support.processes import wait_for

# Slower than the example, so that a busy machine is not taken for a slow link or a dead board.
PERIOD, TIMEOUT = 0.04, 2.0


@pytest.fixture
def rig(bench):
    with ArduinoRig(bench.folder / "uno", build_sketch()) as rig:
        yield rig


def arm(bench, rig):
    daemon = start_daemon(bench, "arduino", rig.port, "--arm", period=PERIOD, timeout=TIMEOUT)
    daemon.wait_until(lambda status: status["tick"] > 5)
    assert rig.last_driven
    return daemon


def assert_reset_reconnects_without_arming(daemon, rig):
    daemon.do("reset")
    driven = rig.last_driven
    assert daemon.wait_ticks(10)["state"] == "idle"
    assert (rig.duty, rig.last_driven) == (0, driven)
    daemon.do("arm")
    wait_for(lambda: rig.duty)


@pytest.mark.slow
def test_it_learns_holds_a_setpoint_and_goes_safe_when_the_daemon_is_killed(bench, rig):
    daemon = arm(bench, rig)
    assert daemon.wait_for_state("regulating", timeout=300)["gain"]["grade"] == "firm"
    daemon.do("setpoint", y=[3.2])
    status = daemon.wait_ticks(round(4 / PERIOD))
    assert np.abs(np.array(rig.volts.copy()) - 3.2).mean() < 0.02  # a step of the PWM is 0.02 V

    # Frozen first, or a process that outlived the others would send a stop.
    for number in (signal.SIGSTOP, signal.SIGKILL):
        for pid in status["processes"].values():
            os.kill(pid, number)
    wait_for(lambda: rig.duty == 0)
    on_the_wire = 0.002
    assert TIMEOUT - PERIOD < rig.last_driven - rig.last_heard < TIMEOUT + on_the_wire


def test_the_board_confirms_a_safe_input_that_its_pin_must_round(rig):
    with closing(SerialLink(LinkSettings("serial", rig.port, 0.2, 60.0, (0.33,)))) as link:
        link.open(10)
        link.send(0, [0.8])
        wait_for(lambda: rig.duty == 0.8)
        assert link.confirm_stop() is SafeInput.CONFIRMED
        assert rig.duty == 84 / 255


@pytest.mark.slow
def test_the_handshake_outlasts_a_reset_and_boot_text_and_sigterm_makes_it_safe_at_once(bench):
    with ArduinoRig(bench.folder / "uno", build_sketch(), 1.0, b"\xff\0Booting...\r\nready") as rig:
        daemon = arm(bench, rig)
        assert daemon.status()["link"]["damaged_samples"] == 0
        assert daemon.end() == 0
        wait_for(lambda: rig.duty == 0)
        assert rig.last_driven - rig.last_heard < 0.01


@pytest.mark.slow
def test_a_reset_of_the_board_and_unplugging_it_each_latch_a_fault(bench, rig):
    daemon = arm(bench, rig)
    rig.press_reset()
    assert "restarted" in daemon.wait_for_state("fault")["fault"]
    assert not daemon.ask("arm")["ok"]
    assert_reset_reconnects_without_arming(daemon, rig)

    rig.unplug()
    assert "unplugged" in daemon.wait_for_state("fault")["fault"]
    rig.press_reset()
    rig.plug_in()
    wait_for(lambda: rig.duty == 0)
    assert daemon.status()["state"] == "fault"
    assert_reset_reconnects_without_arming(daemon, rig)


@pytest.mark.slow
def test_of_a_burst_all_are_recorded_and_only_the_newest_is_answered(bench, rig):
    daemon = arm(bench, rig)
    rig.stalled, start = True, rig.uno.time
    wait_for(lambda: rig.uno.time > start + 10 * PERIOD)
    rig.stalled = False
    status = daemon.wait_ticks(20)
    daemon.end()
    assert status["link"]["bursts"] >= 1
    assert status["link"]["late_inputs"] >= 8
    assert status["link"]["lost"] == status["link"]["missed_inputs"] == 0
    run = read_run(status["log"]["path"])
    assert rig.inputs_heard <= len(run) - 6
    assert (np.diff(run.k) == 1).all()
    held = np.lib.stride_tricks.sliding_window_view(run.u[:, 0], 9)
    assert (np.ptp(held, axis=1) == 0).any()  # the log has the input that stayed in force


@pytest.mark.slow
def test_a_wrong_baud_rate_and_a_slow_one_each_name_their_remedy(bench):
    def refusal(baud):
        link = SerialLink(LinkSettings("serial", rig.port, 0.035, TIMEOUT, (0.0,), baud))
        with closing(link), pytest.raises(LinkError) as caught:
            link.open(3)
        return caught

    with ArduinoRig(bench.folder / "uno", build_sketch(("115200", "9600"))) as rig:
        assert identify(rig.port, 9600) == ("serial", 9600, PlantInfo(1, 1, "plant"))
        refusal(115200).match("wrong baud rate.* Set plant.baud = 9600")
        refusal(9600).match("cannot carry a period of 0.035 s.* Set period = ")
    assert not rig.last_driven


@pytest.mark.slow
def test_the_round_trip_includes_a_slow_sensor(bench):
    slow = build_sketch(("  y[0] =", "  delay(400);\n  y[0] ="))
    with ArduinoRig(bench.folder / "uno", slow) as rig:
        link = SerialLink(LinkSettings("serial", rig.port, 5.0, 15.0, (0.0,)))
        with closing(link):
            link.open(10)
    assert link.counters["round_trip_us"] > 400_000


@pytest.mark.slow
def test_a_port_that_cannot_be_opened_ends_the_daemon_with_the_reason(bench):
    daemon = start_daemon(bench, "arduino", str(bench.folder / "absent"))
    assert daemon.popen.wait(60) == 1
    assert "does not exist" in daemon.output
