"""Compiling the firmware: for an Uno as the Arduino IDE does, and for this machine under sanitizers."""

import atexit
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.tools import give_up

HERE = Path(__file__).parent
LIBRARY = HERE.parents[1] / "deploy/firmware/Etaloop"
EXAMPLE = LIBRARY / "examples/Rig/Rig.ino"
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")

_PACKAGES = {
    "gcc": lambda: shutil.which("gcc"),
    "gcc-avr": lambda: shutil.which("avr-g++"),
    "avr-libc": Path("/usr/lib/avr/include/avr/io.h").exists,
    "arduino-core-avr": ARDUINO.exists,
    "libsimavr-dev": Path("/usr/include/simavr/sim_avr.h").exists,
    "libelf-dev": Path("/usr/include/libelf.h").exists,
}
_WARNINGS = ["-Wall", "-Wextra", "-Werror"]
_UNO = ["-mmcu=atmega328p", "-Os", "-flto", "-ffunction-sections", "-fdata-sections"]
_UNO += ["-DF_CPU=16000000L", "-DARDUINO=10819", "-DARDUINO_AVR_UNO", "-DARDUINO_ARCH_AVR"]
_UNO += [f"-I{ARDUINO}/cores/arduino", f"-I{ARDUINO}/variants/standard", f"-I{LIBRARY}/src"]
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


def _compile_for_uno(source, *flags):
    target = _build_folder() / f"{source.name}.o"
    _run(*(_C if source.suffix == ".c" else _CPP), *_UNO, *flags, "-c", source, "-o", target)
    return target


@functools.cache
def _core_and_library():
    core = [_compile_for_uno(ARDUINO / "cores/arduino" / name) for name in _CORE]
    return core + [_compile_for_uno(path, *_WARNINGS) for path in sorted(LIBRARY.glob("src/*.c*"))]


@functools.cache
def build_sketch(*edits):
    """The ELF file of the example sketch, after replacing each (old, new) text in it."""
    require()
    text = EXAMPLE.read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    source = _build_folder() / f"sketch{abs(hash(text))}.cpp"
    source.write_text("#include <Arduino.h>\n" + text)
    elf = source.with_suffix(".elf")
    sketch = _compile_for_uno(source, *_WARNINGS)
    _run("avr-gcc", *_UNO, "-Wl,--gc-sections", sketch, *_core_and_library(), "-lm", "-o", elf)
    return elf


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
