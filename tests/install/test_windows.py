"""The real commands, in a Python that is disguised as one on Windows."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import savemat

from controller.cli.main import COMMANDS
from controller.model.gain_file import gain_to_dict, load_gain, save_gain
from protocol.rig import load_rig
from tests.analysis.run_logs import first_order_data, ticks, write_log
from tests.design.regulated import lqg, siso
from tests.support.missing import without
from tests.support.processes import ETALOOP, free_endpoint
from tests.support.windows import as_on_windows

GAIN = lqg(siso(0.8, 0.5))
# A rig file from the Linux machine names things that only the daemon needs.
RIG = """period = 0.01  # 20 °C, η
plant = {driver = "serial", port = "/dev/ttyACM0"}
limits = {u_min = [-9.0], u_max = [7.5]}
excitation = {amplitude = 1.0}
control = {endpoint = "ipc://control.sock"}
"""


class Windows:
    def __init__(self, bench):
        self.folder, self.env = bench.folder, as_on_windows(bench.folder, bench.env)

    def run(self, *command, status=0, answers=""):
        """All that it prints."""
        result = subprocess.run(
            command, cwd=self.folder, env=self.env, capture_output=True, encoding="cp1252", input=answers
        )
        said = result.stdout + result.stderr
        assert result.returncode == status and "Traceback" not in said, said
        return said

    def etaloop(self, line, **options):
        return self.run(*ETALOOP, *line.split(), **options)

    def python(self, code):
        return self.run(sys.executable, "-c", code)


@pytest.fixture
def windows(bench):
    (bench.folder / "rig.toml").write_text(RIG, encoding="utf-8")
    save_gain(GAIN, bench.folder / "gain.json")
    swap = "/gain", {"k": 0, "source": "learned", "reason": None, "gain": gain_to_dict(GAIN)}
    write_log(bench.folder / "run.mcap", swap, ticks(*first_order_data(400)), rig_text=RIG)
    return Windows(bench)


def test_the_disguise_catches_each_kind_of_fault(windows):
    faults = {
        "import fcntl": "ModuleNotFoundError",
        "os.geteuid()": "AttributeError",
        "assert sys.platform == 'linux'": "AssertionError",
        "os.open('.', os.O_RDONLY)": "PermissionError",
        "held = open('gain.json', 'rb'); os.replace('rig.toml', 'gain.json')": "PermissionError",
        "pathlib.Path('rig.toml').read_text()": "EncodingWarning",
        "print('\\u03b7')": "UnicodeEncodeError",
    }
    said = windows.python(f"""
import os, pathlib, sys
__name__, __package__ = "protocol.probe", "protocol"
for code in {[*faults]}:
    try:
        exec(code)
    except Exception as error:
        print(type(error).__name__)
""")
    assert said.split() == [*faults.values()]


def test_every_command_has_its_help(windows):
    assert "files" in windows.etaloop("--help")
    said = windows.python(f"""
import contextlib, sys
from controller.cli.ctl import app
from controller.cli.main import main
of_ctl = [["ctl", command.callback.__name__.replace("_", "-")] for command in app.registered_commands]
for words in [[name] for name in {COMMANDS}] + of_ctl:
    sys.argv[1:] = *words, "--help"
    with contextlib.suppress(SystemExit):
        main()
""")
    assert [name for name in (*COMMANDS, "ctl set-gain") if f"Usage: etaloop {name} " not in said] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "written"),
    [
        ("files deploy", "deploy/firmware/Etaloop/library.properties"),
        ("keys operator", "operator.key_secret"),
        ("report run.mcap --out report.html", "report.html"),
        ("compare example1 --out figures", "figures"),
        ("export run.mcap --out law.c", "law.h"),
        ("export gain.json --rig rig.toml --format pid --out pid.json", "pid.json"),
        ("export gain.json --out law.py", "law.py"),
    ],
)
def test_an_offline_command_does_its_work(windows, line, written):
    windows.etaloop(line)
    assert (windows.folder / written).stat().st_size


@pytest.mark.slow
def test_a_gain_goes_to_matlab_and_comes_back(windows):
    windows.etaloop("export gain.json --out law.mat")
    windows.etaloop("export law.mat --out back.json")
    assert load_gain(windows.folder / "back.json").period == GAIN.period


@pytest.mark.slow
def test_it_learns_the_same_from_a_table_and_a_matlab_file(windows):
    u, y = first_order_data(400)
    savemat(windows.folder / "data.mat", {"u": u, "y": y})
    windows.etaloop("export run.mcap --out run.csv")
    windows.etaloop("learn run.csv --inputs heater --outputs temperature --out gain.json")
    windows.etaloop("learn data.mat --inputs u --outputs y --period 0.01 --out other.json")
    gain, other = (load_gain(windows.folder / name) for name in ("gain.json", "other.json"))
    assert gain.grade == "firm"
    np.testing.assert_allclose(gain.K, other.K, rtol=1e-6)


@pytest.mark.slow
def test_the_api_works(windows):
    said = windows.python("""
import sim_plant
from controller import api
run = api.read_run("run.mcap")
api.save_gain(api.learn(run.u, run.y, period=run.period), "gain.json")
print(api.load_gain("gain.json").grade)
for refused in (api.Daemon().status, lambda: api.save_gain(run.gains[0][1], "gain.json")):
    with open("gain.json", "rb"):
        try:
            refused()
        except api.EtaloopError as error:
            print(error)
""")
    grade, no_daemon, held = said.splitlines()
    assert grade == "firm" and "needs Linux" in no_daemon and "Close the program" in held


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run rig.toml", "`etaloop run` needs Linux"),
        ("safe rig.toml", "`etaloop safe` needs Linux"),
        ("demo", "`etaloop demo` needs Linux"),
        ("bench", "`etaloop bench` needs Linux"),
        ("ctl status", "--endpoint tcp://"),
        ("watch", "--endpoint tcp://"),
        ("ctl --rig rig.toml stop", "an ipc:// endpoint needs Linux"),
        ("init new.toml --port COM3", "serial port needs Linux"),
        ("init new.toml --endpoint ipc://plant.sock", "an ipc:// endpoint needs Linux"),
        ("plant aircraft --endpoint ipc://plant.sock", "an ipc:// endpoint needs Linux"),
        ("plant aircraft --pty port", "--pty needs Linux"),
    ],
)
def test_the_rest_say_what_they_need(windows, line, words):
    assert words in windows.etaloop(line, status=1)


@pytest.mark.slow
def test_a_daemon_on_linux_runs_a_plant_on_windows_and_is_commanded_from_there(bench, windows):
    plant, control = free_endpoint(), free_endpoint()
    bench.start("plant", "aircraft", "--endpoint", plant, **windows.env).wait_for_output("listening on")
    said = windows.etaloop("init new.toml", answers=f"{plant}\n\n-25\n25\n" + "\n" * 5)
    assert "serial port needs Linux" in said
    assert load_rig(windows.folder / "new.toml").u_max.tolist() == [25]

    daemon = bench.daemon(plant={"endpoint": plant}, control={"endpoint": control})
    daemon.endpoint = control
    daemon.wait_for_state("idle")
    windows.etaloop(f"ctl --endpoint {control} manual 0.5")
    daemon.wait_ticks(5)
    assert json.loads(windows.etaloop("ctl --rig rig.toml status --json"))["state"] == "manual"
    assert "manual" in windows.etaloop(f"watch --endpoint {control}").lower()


@pytest.mark.parametrize("line", ["run rig.toml", "init new.toml --port port"])
def test_a_python_that_only_calls_itself_linux_is_told_the_same(bench, line):
    bench.env = without(bench.folder, "grp", "resource", env=bench.env)
    assert "needs Linux" in bench.run(*line.split()).stderr
