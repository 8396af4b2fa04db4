import zipfile

import pytest
from fmpy import read_model_description

from protocol.errors import BadInput, EtaloopError
from sim_plant.fmu.archive import unpack
from tests.sim_plant.fmu import oven


@pytest.mark.parametrize("version", [2, 3])
def test_the_oven_follows_the_standards_schema(tmp_path, version):
    assert read_model_description(oven.build(tmp_path, version), validate=True).fmiVersion == f"{version}.0"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"edit": ("<CoSimulation", "<ModelExchange")}, "model exchange only.*Export it again for co-sim"),
        ({"version": 3, "edit": ("<CoSimulation", "<ModelExchange")}, "model exchange only"),
        ({"version": 3, "edit": ("<CoSimulation", "<ScheduledExecution")}, "scheduled execution only"),
        ({"edit": ('"2.0"', '"1.0" numberOfContinuousStates="2"')}, "it follows FMI 1"),
        ({"edit": ("</ModelVariables>", "")}, "it is damaged"),
        ({"files": {"binaries/win64/oven.dll": ""}}, "no binary for this platform.*, only for win64. Export"),
        ({"version": 3, "files": {"sources/oven.c": ""}}, "no binary for this platform.*fmpy compile"),
    ],
)
def test_an_fmu_that_cannot_be_played_here_is_explained(tmp_path, options, words):
    with pytest.raises(EtaloopError, match=words):
        unpack(oven.build(tmp_path, **options), tmp_path / "unpacked")


def test_what_is_no_fmu_is_explained(tmp_path):
    path = tmp_path / "a.fmu"
    with pytest.raises(BadInput, match="no such file"):
        unpack(path, tmp_path / "unpacked")
    zipfile.ZipFile(path, "w").close()
    whole = oven.build(tmp_path).read_bytes()
    cut = [whole[:end] for end in range(0, len(whole), 499)]
    spoilt = [whole[:at] + bytes(64) + whole[at + 64 :] for at in range(100, len(whole) - 300, 499)]
    for content in (path.read_bytes(), *cut, *spoilt):
        path.write_bytes(content)
        with pytest.raises(BadInput, match="it is damaged, or is not an FMU"):
            unpack(path, tmp_path / "unpacked")
