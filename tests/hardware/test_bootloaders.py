"""Boards that reset as the port opens, with their stock bootloaders, on simavr."""

import tomllib
from contextlib import closing

import pytest

from drivers import serial_probe
from drivers.link import CONFIRM_PATIENCE, LinkSettings, PlantInfo, SafeInput
from drivers.serial_link import SerialLink
from drivers.serial_probe import identify
from protocol import serial_messages as wire
from protocol.serial_frames import FrameReader, frame
from tests.hardware.arduino_rig import ArduinoRig
from tests.hardware.example_rigs import start_daemon
from tests.hardware.toolchain import BOARDS, build_sketch
from tests.hardware.uno import Uno
from tests.support.processes import wait_for

pytestmark = pytest.mark.slow

PERIOD, TIMEOUT = 0.2, 3.0  # long, so that a busy machine is not taken for a slow link or a dead board
INFO = PlantInfo(1, 1, "plant")
SLOW = ("115200", "9600")


def plug_in(folder, name, *edits):
    board = BOARDS[name]
    return ArduinoRig(folder / "port", build_sketch(*edits, board=board), board=board)


def link_to(rig, baud=None):
    return closing(SerialLink(LinkSettings("serial", rig.port, PERIOD, TIMEOUT, (0.0,), baud, lockstep=True)))


def test_the_emulated_mega_stays_in_its_bootloader_only_if_it_is_spoken_to():
    mega = Uno(build_sketch(board=BOARDS["mega"]), BOARDS["mega"])
    mega.reset()
    mega.run(1.0)
    assert FrameReader().feed(mega.read()) == [bytes([wire.FAULT, wire.Fault.NO_SESSION])]
    mega.reset()
    mega.run(0.7)
    mega.write(frame(bytes([wire.QUERY])))
    mega.run(1.5)
    assert mega.in_bootloader


@pytest.mark.parametrize("name", BOARDS)
def test_it_connects_and_is_made_safe(tmp_path, name):
    with plug_in(tmp_path, name) as rig, link_to(rig) as link:
        assert link.make_safe() is SafeInput.CONFIRMED
    assert (rig.resets, rig.duty) == (1, 0)
    assert name != "mega" or rig.heard_by_bootloader == 0


@pytest.mark.parametrize("name", BOARDS)
def test_the_baud_rate_is_found(tmp_path, name):
    with plug_in(tmp_path, name, SLOW) as rig:
        assert identify(rig.port) == ("serial", 9600, INFO)
    assert (rig.resets, rig.last_driven) == (1, 0)


@pytest.mark.parametrize(("edits", "baud"), [((), None), ((SLOW,), 9600)])
def test_a_mega_that_is_spoken_to_too_soon_is_told_to_leave(tmp_path, monkeypatch, edits, baud):
    monkeypatch.setattr(serial_probe, "_BOOT_TIME", 0.1)
    with plug_in(tmp_path, "mega", *edits) as rig, link_to(rig, baud) as link:
        assert link.open(CONFIRM_PATIENCE).inputs == 1
    assert rig.heard_by_bootloader


def test_a_mega_that_restarts_just_before_the_stop_still_confirms_it(tmp_path):
    with plug_in(tmp_path, "mega") as rig, link_to(rig) as link:
        link.open(CONFIRM_PATIENCE)
        rig.press_reset()
        wait_for(lambda: rig.resets == 2)
        assert link.confirm_stop() is SafeInput.CONFIRMED
    assert rig.duty == 0


def test_init_run_reset_and_safe_each_reach_a_mega(bench):
    with plug_in(bench.folder, "mega") as rig:
        limits = "--u-min", 0, "--u-max", 1, "--period", PERIOD
        result = bench.run("init", "found.toml", "--port", rig.port, *limits)
        assert result.returncode == 0, result.stderr
        assert tomllib.loads((bench.folder / "found.toml").read_text())["plant"]["driver"] == "serial"

        daemon = start_daemon(bench, "arduino", rig.port, "--arm", period=PERIOD, timeout=TIMEOUT)
        wait_for(lambda: rig.duty, lambda: daemon.output)
        rig.press_reset()
        daemon.wait_for_state("fault")
        daemon.do("reset")
        daemon.do("arm")
        wait_for(lambda: rig.duty)
        assert daemon.end() == 0
        assert "the safe input applied" in daemon.output.splitlines()[-1]
        assert rig.duty == 0

        assert "has confirmed" in bench.run("safe", daemon.rig).stdout
    assert rig.resets == 5  # one for each command, and the button
