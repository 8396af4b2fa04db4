import fcntl
import os
import struct
import subprocess
import sys
from contextlib import closing

import pytest
import serial
from serial.tools.list_ports_common import ListPortInfo

from drivers import port_list, serial_port
from drivers.link import LinkError, PlantInfo
from drivers.port_list import list_ports
from drivers.serial_port import SerialPort
from drivers.serial_probe import identify
from tests.hardware.software_board import SoftwareBoard
from tests.hardware.tclab_board import TCLabBoard
from tests.hardware.terminal import Responder, show_as_usb

TIOCGEXCL = 0x80045440
NOBODY = 65534


@pytest.fixture
def silent(tmp_path):
    with Responder(tmp_path / "port", lambda _: b"") as device:
        yield device


@pytest.fixture
def plugged_in(tmp_path, monkeypatch):
    """The system reports a built-in port and a board. Neither is ever opened."""
    builtin, board = (ListPortInfo(str(tmp_path / name)) for name in ("ttyS0", "ttyUSB0"))
    board.vid, board.description = 0x2341, "Arduino Uno"
    (tmp_path / "by-id").mkdir()
    (tmp_path / "by-id/usb-Uno").symlink_to(board.device)
    monkeypatch.setattr(port_list, "comports", lambda: [builtin, board])
    monkeypatch.setattr(port_list, "BY_ID", tmp_path / "by-id")


def refusal(path, baud=115200):
    with closing(SerialPort(str(path))) as port, pytest.raises(LinkError) as caught:
        port.open(baud, 0)
    return str(caught.value)


def test_ports_are_listed_with_their_stable_names_usb_first(tmp_path, plugged_in):
    assert [*list_ports().items()] == [
        (f"{tmp_path}/by-id/usb-Uno", "Arduino Uno"),
        (f"{tmp_path}/ttyS0", ""),
    ]


def test_a_missing_port_lists_the_ones_present(tmp_path, plugged_in):
    message = refusal(tmp_path / "ttyACM7")
    assert "ttyACM7 does not exist" in message
    assert f"Ports present: {tmp_path}/by-id/usb-Uno (Arduino Uno), {tmp_path}/ttyS0." in message


def test_a_file_that_is_no_port_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert "does not work as a serial port" in refusal(tmp_path / "notes")
    assert "does not work as a serial port" in refusal(tmp_path)
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_forbidden_port_names_the_group_to_join(silent):
    os.chmod(silent.device, 0)
    user = os.geteuid()
    os.seteuid(user or NOBODY)  # nothing is forbidden to root
    try:
        message = refusal(silent.device)
    finally:
        os.seteuid(user)
    assert "no permission" in message
    assert "usermod -aG" in message


def test_an_impossible_baud_rate_is_refused(silent):
    assert "cannot run at" in refusal(silent.port, 2**40)


@pytest.mark.parametrize("locks", [True, False])
def test_a_second_reader_is_named(silent, locks):
    code = (
        f"import serial; port = serial.Serial({silent.port!r}, exclusive={locks}); print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        with pytest.raises(LinkError, match=rf"is busy: .*process {other.pid}\b.*Close that"):
            identify(silent.port, patience=0.3)
        other.communicate(b"\n")


def test_the_port_is_held_against_others_until_it_is_closed(silent, monkeypatch):
    def is_barred():
        return struct.unpack("i", fcntl.ioctl(bystander, TIOCGEXCL, bytes(4)))[0]

    monkeypatch.setattr(serial_port, "_is_pseudo_terminal", lambda _: False)
    bystander = os.open(silent.port, os.O_RDWR | os.O_NOCTTY)
    with closing(SerialPort(silent.port)) as port:
        port.open(115200, 0)
        assert is_barred()
        assert "is busy" in refusal(silent.port)
    assert not is_barred()
    os.close(bystander)


def test_low_latency_is_asked_for(silent, monkeypatch):
    asked = []
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda _, on: asked.append(on))
    with closing(SerialPort(silent.port)) as port:
        port.open(115200, 0)
    assert asked == [True]


@pytest.mark.parametrize(("clock", "period"), [("host", None), ("plant", None), ("plant", 0.02)])
def test_identify_knows_our_protocol_and_moves_nothing(clock, period):
    with SoftwareBoard(clock=clock, period=period) as board:
        assert identify(board.port) == ("serial", 115200, PlantInfo(1, 2, clock, period))
    assert board.applied == []


def test_identify_knows_a_tclab_and_leaves_its_heaters_alone(tmp_path):
    with TCLabBoard(tmp_path / "port") as board:
        board.model.Q1(30)
        assert identify(board.port) == ("tclab", 115200, PlantInfo(2, 2, "host"))
    assert board.heaters == (30, 0)


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (b"", "no answer from .* Flash the Etaloop sketch"),
        (b"Grbl 1.1h ['$' for help]\r\n", "foreign firmware.*Grbl 1.1h.* Flash the Etaloop sketch"),
        (b"\xf8\x80\x00\xe0x\xfe", "unreadable bytes at 115200 baud.*plant.baud"),
    ],
)
def test_what_is_not_ours_is_described(tmp_path, reply, message):
    with Responder(tmp_path / "port", lambda _: reply) as device, pytest.raises(LinkError, match=message):
        identify(device.port, patience=0.6)


@pytest.mark.parametrize(
    ("vendor", "product", "native"),
    [
        (0x2341, 0x8036, True),  # Leonardo
        (0x16C0, 0x0483, True),  # Teensy
        (0x2341, 0x0042, False),  # Mega 2560
        (0x2A03, 0x0043, False),  # Uno
        (0x1A86, 0x7523, False),  # CH340
        (None, None, False),
    ],
)
def test_only_a_chips_own_usb_is_taken_to_have_no_bootloader(silent, monkeypatch, vendor, product, native):
    show_as_usb(monkeypatch, silent.device, vendor, product)
    assert port_list.has_native_usb(silent.port) is native
