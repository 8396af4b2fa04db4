import csv
import json
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat

from controller.analysis.export.convert import Options, convert
from controller.model.gain import constant_gain
from controller.model.gain_file import gain_to_dict, load_gain, save_gain
from protocol.errors import EtaloopError
from tests.analysis.run_logs import first_order_data, ticks, write_log
from tests.design.regulated import lqg, siso
from tests.support.in_process import etaloop
from tests.support.processes import ETALOOP

GAIN = lqg(siso(0.8, 0.5))
RIG = """period = 0.01
plant = {driver = "zmq", endpoint = "tcp://127.0.0.1:5601"}
limits = {u_min = [-9.0], u_max = [7.5], u_rate = [200.0]}
excitation = {amplitude = 1.0}
"""


def swap(source, gain):
    return "/gain", {"k": 0, "source": source, "reason": None, "gain": gain_to_dict(gain)}


@pytest.fixture
def folder(tmp_path):
    save_gain(GAIN, tmp_path / "gain.json")
    save_gain(replace(GAIN, period=0.5), tmp_path / "slow.json")
    (tmp_path / "rig.toml").write_text(RIG)
    (tmp_path / "mine.h").write_text("/* mine */")
    (tmp_path / "design.py").write_text("")
    savemat(tmp_path / "pi.mat", {"A": 0.0, "B": 1.0, "C": 2.0, "D": 3.0, "Ts": 0.0})
    rows, none = ticks(*first_order_data(50)), constant_gain(np.zeros(1), 1)
    write_log(tmp_path / "run.mcap", swap("start", none), rows, swap("learned", GAIN), rig_text=RIG)
    write_log(tmp_path / "undone.mcap", swap("learned", GAIN), rows, swap("watch", none), rig_text=RIG)
    write_log(tmp_path / "idle.mcap", rows)
    damaged = "/gain", {"k": 0, "source": "operator", "gain": {"K": [[1.0]]}}
    write_log(tmp_path / "damaged.mcap", swap("learned", GAIN), rows, damaged)
    return tmp_path


def export(folder, *arguments):
    if "/dev/stdout" not in arguments:
        return etaloop(folder, "export", *arguments)
    return subprocess.run([*ETALOOP, "export", *arguments], cwd=folder, capture_output=True, text=True)


def test_a_run_log_gives_its_last_gain_with_the_recorded_limits(folder):
    result = export(folder, "run.mcap", "--out", "law.c")
    assert result.stderr == "wrote law.c and law.h\n"
    for text in (result.stdout, (folder / "law.c").read_text(), (folder / "law.h").read_text()):
        assert "does not adapt" in text[:200]
    code = (folder / "law.c").read_text()
    assert "law_u_max[1] = {7.5}" in code and "law_u_step[1] = {2.0}" in code
    convert(folder / "run.mcap", folder / "last.json", Options(), pytest.fail)
    assert gain_to_dict(load_gain(folder / "last.json")) == gain_to_dict(GAIN)
    assert len(convert(folder / "run.mcap", folder / "law.h", Options(), pytest.fail)) == 2  # its own files


OUTS = {
    "c": "main.c",
    "python": "plant.py",
    "csv": "oven.csv",
    "mat": "data.mat",
    "gain": "a.json",
    "pid": "a.json",
}


def contents(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("form", OUTS)
def test_a_user_s_file_is_replaced_only_by_force_and_an_export_freely(folder, form):
    out = folder / OUTS[form]
    savemat(out, dict.fromkeys("ABCD", 1.0)) if form == "mat" else out.write_text("time (s),k,oven\n")
    before = contents(folder)
    with pytest.raises(EtaloopError, match=f"{out.name} is in the way.*--force"):
        convert(folder / "run.mcap", out, Options(form), print)
    assert contents(folder) == before
    convert(folder / "run.mcap", out, Options(form, force=True), print)
    assert out.read_bytes() != before[out]
    assert out in convert(folder / "run.mcap", out, Options(form), print)


@pytest.mark.parametrize("name", ["law.c", "law.h", "law.py"])
def test_exported_code_becomes_the_user_s_once_it_is_edited(folder, name):
    path, again = folder / name, (folder / "run.mcap", folder / name.replace(".h", ".c"), Options(), print)
    convert(*again)
    written = path.read_bytes()
    path.write_bytes(written.replace(b"\n\n", b"\n#if 1\n", 1))
    with pytest.raises(EtaloopError, match=f"{name} is in the way"):
        convert(*again)
    # As Git checks it out on Windows, as the first release wrote it, and as mktemp leaves it.
    for harmless in (written.replace(b"\n", b"\r\n"), re.sub(rb" Checksum \w+\.", b"", written), b""):
        path.write_bytes(harmless)
        convert(*again)
        assert path.read_bytes() == written


def test_a_pid_replaces_no_gain_and_force_never_the_source(folder):
    before = contents(folder)
    assert export(folder, "run.mcap", "--format", "pid", "--out", "gain.json").returncode == 1
    assert export(folder, "gain.json", "--out", "gain.json", "--force").returncode == 2
    assert contents(folder) == before
    assert export(folder, "run.mcap", "--out", "mine.c", "--force").stderr == "wrote mine.c and mine.h\n"


@pytest.mark.slow
def test_a_run_log_as_csv_on_standard_output(folder):
    result = export(folder, "run.mcap", "--out", "/dev/stdout", "--format", "csv")
    rows = list(csv.DictReader(result.stdout.splitlines()))
    assert [float(row["heater (V)"]) for row in rows] == first_order_data(50)[0].tolist()


def test_a_matlab_controller_comes_in(folder):
    refused = export(folder, "pi.mat", "--out", "pi.json", "--period", "0.1")
    assert refused.returncode == 1 and "--add-delay" in refused.stderr
    assert export(folder, "pi.mat", "--out", "pi.json", "--rig", "rig.toml", "--add-delay").returncode == 0
    assert load_gain(folder / "pi.json").period == 0.01


def test_a_provisional_gain_comes_with_a_warning(folder):
    save_gain(replace(GAIN, grade="provisional"), folder / "gain.json")
    warnings = []
    convert(folder / "gain.json", folder / "law.py", Options(), warnings.append)
    assert len(warnings) == 1 and "provisional" in warnings[0]


def test_a_gain_with_no_period_comes_with_a_warning(folder):
    save_gain(replace(GAIN, period=None), folder / "gain.json")
    assert "warning: the gain has no period" in export(folder, "gain.json", "--out", "law.py").stderr
    assert "the rig's 0.01 s" in export(folder, "gain.json", "--out", "law.c", "--rig", "rig.toml").stderr


def test_a_pid_from_a_run_log_has_its_limits_and_is_summed_up(folder):
    result = export(folder, "run.mcap", "--format", "pid", "--out", "pid.json")
    pid = json.loads((folder / "pid.json").read_text())
    assert result.stderr == "wrote pid.json\n" and (pid["u_min"], pid["u_max"]) == ([-9], [7.5])
    assert all(pid[key][0] > 0 for key in ("kp", "ki", "kd")) and pid["derivative_filter"] > 0
    for words in (f"kp = {pid['kp'][0]:g}", f"Ti = {pid['kp'][0] / pid['ki'][0]:.4g} s", "the learned gain"):
        assert words in result.stdout


@pytest.mark.slow
def test_a_pid_on_standard_output_is_only_json(folder):
    save_gain(replace(GAIN, grade="provisional"), folder / "gain.json")
    result = export(folder, "gain.json", "--format", "pid", "--out", "/dev/stdout")
    assert json.loads(result.stdout)["setpoint_weight"] == [1]
    assert all(words in result.stderr for words in ("provisional", "Give --rig", "Ti = "))


def test_no_pid_is_written_for_a_gain_with_no_model(folder):
    save_gain(replace(GAIN, plant=None), folder / "gain.json")
    result = export(folder, "gain.json", "--format", "pid", "--out", "pid.json")
    assert result.returncode == 1 and "no model" in result.stderr and "Traceback" not in result.stderr
    assert not (folder / "pid.json").exists()


@pytest.mark.parametrize(
    ("source", "out", "with_rig", "status", "words"),
    [
        ("absent.json", "a.py", False, 2, "cannot read"),
        ("gain.json", "a.txt", False, 2, "--format"),
        ("gain.json", "gain.json", False, 2, "would overwrite"),
        ("gain.json", "a.csv", False, 2, "only a run log"),
        ("gain.json", "a.c", False, 2, "--rig"),
        ("gain.json", "control.py", False, 2, "hide a library"),
        ("gain.json", "nowhere/a.mat", False, 2, "cannot write"),
        ("gain.json", "mine.c", True, 1, "mine.h is in the way"),
        ("slow.json", "a.c", True, 2, "period of 0.5 s"),
        ("design.py", "a.json", False, 2, "from_control"),
        ("undone.mcap", "a.c", False, 1, "rolled back"),
        ("damaged.mcap", "a.py", False, 2, "last gain is damaged"),
        ("idle.mcap", "a.py", False, 1, "no gain was running"),
    ],
)
def test_a_refusal_names_the_cause_and_writes_nothing(folder, source, out, with_rig, status, words):
    before = contents(folder)
    with pytest.raises(EtaloopError, match=words) as caught:
        convert(folder / source, folder / out, Options(rig=folder / "rig.toml" if with_rig else None), print)
    assert caught.value.exit_status == status
    assert contents(folder) == before
