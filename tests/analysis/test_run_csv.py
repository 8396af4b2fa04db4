import csv

import numpy as np
import pytest

from controller.analysis.recordings.recording import read_recording
from controller.analysis.run_csv import write_run_csv
from controller.analysis.run_log import read_run
from tests.analysis.run_logs import first_order_data, header, ticks, write_log


def export(tmp_path, *parts, **options):
    write_run_csv(read_run(write_log(tmp_path / "a.mcap", *parts, **options)), tmp_path / "a.csv")
    return tmp_path / "a.csv"


def test_learn_reads_the_same_numbers_and_breaks_back(tmp_path):
    u, y = first_order_data(100)
    path = export(tmp_path, ticks(u[:60], y[:60]), ticks(u[60:], y[60:], first=60, follows=False))
    found = read_recording(path, "heater", "temperature")
    assert np.array_equal(found.record.u[:, 0], u) and np.array_equal(found.record.y[:, 0], y)
    assert (found.record.breaks, found.period) == ((60,), 0.01)


def test_a_missing_number_is_an_empty_cell(tmp_path):
    with export(tmp_path, ticks([1.5], [np.nan], state="fault")).open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert (row["heater (V)"], row["temperature (°C)"], row["state"]) == ("1.5", "", "fault")


@pytest.mark.parametrize(
    "name", ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", " =1", "\r=1", "a\n=1", "a;=1", 'a",=1', 'a;"=1', "＝1"]
)
@pytest.mark.parametrize("separator", ",;\t")
def test_no_name_becomes_a_formula(tmp_path, name, separator):
    path = export(tmp_path, ticks([1], [2]), head=header(inputs=[name]))
    with path.open(encoding="utf-8-sig", newline="") as file:
        names, _ = csv.reader(file, delimiter=separator)
    assert not any(cell.strip().startswith(("=", "+", "-", "@", "＝")) for cell in names)


def test_a_defused_name_is_still_found(tmp_path):
    path = export(tmp_path, ticks(*first_order_data(30)), head=header(inputs=["+5V rail"]))
    assert len(read_recording(path, "+5V rail", "temperature").record) == 30


def test_learn_takes_only_the_exploration_of_an_exported_run(tmp_path):
    u, y = first_order_data(100)
    explored = ticks(u[:60], y[:60], state="exploring")
    path = export(tmp_path, explored, ticks(u[60:], y[60:], first=60, state="regulating"))
    assert np.array_equal(read_recording(path, "heater", "temperature").record.y[:, 0], y[:60])
