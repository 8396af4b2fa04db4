"""Compiling the firmware: for AVR boards as the Arduino IDE does, and for this machine under sanitizers."""

import atexit
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.support.tools import give_up

HERE = Path(__file__).parent
LIBRARY = HERE.parents[1] / "deploy/firmware/Etaloop"
EXAMPLE = LIBRARY / "examples/Rig/Rig.ino"
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")


class Board(NamedTuple):
    chip: str
    variant: str
    bootloader: str | None = None  # as boards.txt names it
    boot_address: int = 0


BARE_UNO = Board("atmega328p", "standard")
# Debian's build of Optiboot is 20 bytes too long for the Uno's boot section. It has only relative
# jumps, so it goes into the Nano's larger one. A new Nano has the same chip and bootloader as an Uno.
BOARDS = {
    "uno": Board("atmega328p", "standard", "optiboot/optiboot_atmega328.hex", 0x7800),
    "old nano": Board("atmega328p", "standard", "atmega/ATmegaBOOT_168_atmega328.hex", 0x7800),
    "mega": Board("atmega2560", "mega", "stk500v2/stk500boot_v2_mega2560.hex", 0x3E000),
}

_PACKAGES = {
    "gcc": lambda: shutil.which("gcc"),
    "g++": lambda: shutil.which("g++"),
    "gcc-avr": lambda: shutil.which("avr-g++"),
    "avr-libc": Path("/usr/lib/avr/include/avr/io.h").exists,
    "arduino-core-avr": ARDUINO.exists,
    "libsimavr-dev": Path("/usr/include/simavr/sim_avr.h").exists,
    "libelf-dev": Path("/usr/include/libelf.h").exists,
}
_WARNINGS = ["-Wall", "-Wextra", "-Werror"]
_AVR = ["-Os", "-flto", "-ffunction-sections", "-fdata-sections", "-DF_CPU=16000000L", "-DARDUINO=10819"]
_AVR += ["-DARDUINO_ARCH_AVR", f"-I{ARDUINO}/cores/arduino", f"-I{LIBRARY}/src"]
_C = ["avr-gcc", "-std=gnu11"]
_CPP = ["avr-g++", "-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics"]
_CORE = ["hooks.c", "wiring.c", "wiring_analog.c", "wiring_digital.c", "abi.cpp", "main.cpp", "Print.cpp"]
_CORE += ["HardwareSerial.cpp", "HardwareSerial0.cpp"]


def require(*packages):
    missing = [name for name in packages or _PACKAGES if not _PACKAGES[name]()]
    if missing:
        give_up(" ".join(missing))


@functools.cache
def _build_folder():
    folder = tempfile.mkdtemp(prefix="etaloop-firmware-")
    atexit.register(shutil.rmtree, folder)
    return Path(folder)


def _run(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def _compile(source, chip, variant, *flags):
    target = _build_folder() / f"{source.name}.{chip}.o"
    flags = (f"-mmcu={chip}", f"-I{ARDUINO}/variants/{variant}", *_AVR, *flags)
    _run(*(_C if source.suffix == ".c" else _CPP), *flags, "-c", source, "-o", target)
    return target


@functools.cache
def _core_and_library(chip, variant):
    core = [_compile(ARDUINO / "cores/arduino" / name, chip, variant) for name in _CORE]
    return core + [_compile(path, chip, variant, *_WARNINGS) for path in sorted(LIBRARY.glob("src/*.c*"))]


def build_sketch(*edits, board=BARE_UNO):
    """The ELF file of the example sketch, after replacing each (old, new) text in it."""
    return _build_sketch(edits, board.chip, board.variant)


@functools.cache
def _build_sketch(edits, chip, variant):
    require()
    text = EXAMPLE.read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    source = _build_folder() / f"sketch{abs(hash(text))}.cpp"
    source.write_text("#include <Arduino.h>\n" + text)
    elf = source.with_suffix(f".{chip}.elf")
    objects = _compile(source, chip, variant, *_WARNINGS), *_core_and_library(chip, variant)
    _run("avr-gcc", f"-mmcu={chip}", *_AVR, "-Wl,--gc-sections", *objects, "-lm", "-o", elf)
    return elf


def symbols_of_sketch(chip, variant):
    """What the example sketch refers to when it is compiled, and not linked, for that chip."""
    require()
    source = _build_folder() / "example.cpp"
    source.write_text(EXAMPLE.read_text())
    return _run("avr-nm", "-C", _compile(source, chip, variant, "-fno-lto"))


def bootloader_code(board):
    """The first unbroken run of data in its Intel HEX file."""
    code, end = b"", None
    for line in (ARDUINO / "bootloaders" / board.bootloader).read_text().split():
        record = bytes.fromhex(line[1:])
        address, is_data, data = int.from_bytes(record[1:3]), record[3] == 0, record[4:-1]
        if is_data and end in (None, address):
            code, end = code + data, address + len(data)
    return code


@functools.cache
def _core_for_this_machine():
    objects = {source: _build_folder() / f"{source.name}.host.o" for source in LIBRARY.glob("src/*.c")}
    for source, target in objects.items():
        _run("gcc", "-c", source, "-o", target)
    return list(objects.values())


def build_on_stand_in(*defines):
    """The example sketch for this machine, on a stand-in for other makers' cores."""
    require("gcc", "g++")
    program = _build_folder() / "stand_in"
    flags = ["-std=gnu++11", *_WARNINGS, f"-I{HERE}/stand_in", f"-I{LIBRARY}/src"]
    flags += [f"-D{define}" for define in defines]
    sources = HERE / "stand_in/main.cpp", LIBRARY / "src/Etaloop.cpp", *_core_for_this_machine()
    _run("g++", *flags, f'-DSKETCH="{EXAMPLE}"', *sources, "-o", program)
    return program


def flash_and_ram(elf):
    """In bytes, without the stack."""
    text, data, bss = map(int, _run("avr-size", elf).splitlines()[1].split()[:3])
    return text + data, data + bss


@functools.cache
def build_emulator():
    require()
    target = _build_folder() / "uno.so"
    flags = ["-O2", "-shared", "-fPIC", "-isystem", "/usr/include/simavr", *_WARNINGS]
    _run("gcc", *flags, HERE / "uno.c", "-lsimavr", "-lelf", "-o", target)
    return target


@functools.cache
def build_sanitized(name, *defines):
    """tests/hardware/NAME.c with the portable core, under the address and undefined-behaviour sanitizers."""
    require("gcc")
    target = _build_folder() / "".join((name, *defines))
    flags = ["-std=c99", "-pedantic", "-Wconversion", *_WARNINGS, "-O1", "-g", f"-I{LIBRARY}/src", *defines]
    flags += ["-fsanitize=address,undefined,float-cast-overflow,bounds-strict", "-fno-sanitize-recover=all"]
    _run("gcc", *flags, HERE / f"{name}.c", *LIBRARY.glob("src/*.c"), "-o", target)
    return target
