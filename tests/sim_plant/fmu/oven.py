"""Builds oven.c into an FMU, and says what SciPy makes of the same equations."""

import re
import subprocess
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import fmpy
import numpy as np
from scipy import signal

from tests.support.tools import require

FAILS, CRASHES, EXITS, HANGS, ENDS = range(1, 6)
PLATFORMS = {2: fmpy.platform, 3: fmpy.platform_tuple}
_PARAMETER = 'causality="parameter" variability="fixed"'
# name, value reference, type, role, start values, other attributes
_VARIABLES = (
    ("power", 0, "Real", 'causality="input"', "0", 'unit="W" min="0" max="100"'),
    ("ambient", 1, "Real", 'causality="input"', "20", ""),
    ("boost", 2, "Boolean", 'causality="input" variability="discrete"', "false", ""),
    ("T", 3, "Real", 'causality="output" initial="exact"', "20 20", 'unit="degC"'),
    ("draw", 5, "Real", 'causality="output"', "", ""),
    ("gain", 6, "Real", _PARAMETER, "2", 'min="0"'),
    ("tau", 7, "Real", _PARAMETER, "0.5 1.5", ""),
    ("fail_at", 9, "Real", _PARAMETER, "1e9", ""),
    ("failure", 10, "Integer", _PARAMETER, "1", ""),
    ("time", 11, "Real", 'causality="independent"', "", ""),
    ("step", 12, "Real", 'causality="local"', "", ""),
    ("label", 13, "String", _PARAMETER, "oven", ""),
)


def _variable(version, name, reference, kind, role, starts, other):
    is_array = " " in starts
    if version == 2:  # which has no arrays
        return "".join(
            f'<ScalarVariable name="{name}{f"[{i + 1}]" * is_array}" valueReference="{reference + i}" {role}>'
            f"<{kind} {other} {f'start={start!r}' * bool(start)}/></ScalarVariable>"
            for i, start in enumerate(starts.split(" "))
        )
    tag = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
    start, inner = f"start={starts!r}" * bool(starts), '<Dimension start="2"/>' * is_array
    if kind == "String":
        start, inner = "", f"<Start value={starts!r}/>"
    return f'<{tag} name="{name}" valueReference="{reference}" {role} {other} {start}>{inner}</{tag}>'


def _description(version):
    token, structure = {
        2: ("guid", "<Outputs>" + "".join(f'<Unknown index="{i}"/>' for i in (4, 5, 6)) + "</Outputs>"),
        3: ("instantiationToken", '<Output valueReference="3"/><Output valueReference="5"/>'),
    }[version]
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{version}.0" modelName="oven" {token}="oven">
<CoSimulation modelIdentifier="oven" canHandleVariableCommunicationStepSize="true"/>
<UnitDefinitions><Unit name="W"/><Unit name="degC"/></UnitDefinitions>
<DefaultExperiment startTime="0" stopTime="1"/>
<ModelVariables>{"".join(_variable(version, *row) for row in _VARIABLES)}</ModelVariables>
<ModelStructure>{structure}</ModelStructure>
</fmiModelDescription>"""


@cache
def _binary(version):
    """The standard's headers come with FMPy. Each function that the oven lacks returns an error."""
    source, headers = Path(__file__).with_name("oven.c"), Path(fmpy.__file__).with_name("c-code")
    declared = re.findall(
        r"#define (fmi\w+) +fmi\dFullName", (headers / f"fmi{version}Functions.h").read_text()
    )
    lacking = [name for name in declared if f" {name}(" not in source.read_text()]
    with tempfile.TemporaryDirectory() as folder:
        rest, library = Path(folder, "rest.c"), Path(folder, "oven.so")
        rest.write_text("".join(f"int {name}(void) {{ return 3; }}\n" for name in lacking))
        flags = ["-shared", "-fPIC", "-O1", "-Wall", "-Werror", f"-DFMI={version}", f"-I{headers}"]
        subprocess.run([require("gcc", "gcc"), *flags, source, rest, "-o", library, "-lm"], check=True)
        return library.read_bytes()


def build(folder, version=2, edit=("", ""), files=None):
    """`edit` is a replacement in the description. `files` are packed in place of the binary."""
    path = folder / "oven.fmu"
    files = {f"binaries/{PLATFORMS[version]}/oven.so": _binary(version)} if files is None else files
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", _description(version).replace(*edit))
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def temperatures(power, period, ambient=20.0, gain=2.0, tau=(0.5, 1.5), start=(20.0, 20.0)):
    """T[1] and T[2] at each sample, before that sample's input acts."""
    A, B = np.array([[-1 / tau[0], 0], [1 / tau[1], -1 / tau[1]]]), np.array([[1 / tau[0]], [0]])
    sampled = signal.cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), period)
    return signal.dlsim(sampled, ambient + gain * np.asarray(power), x0=start)[1]
