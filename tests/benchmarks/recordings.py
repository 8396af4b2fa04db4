"""Time and memory of reading a long recording, against numpy.loadtxt, and of the whole `etaloop learn`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
from scipy.signal import lfilter

from controller.analysis.recordings.recording import read_recording
from tests.benchmarks.run_log import cpu_seconds

# Linux carries a parent's peak memory over into its child, so the command reports its own.
LEARN = """
import atexit, re
from controller.cli.main import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


def data(rows):
    random = np.random.default_rng(0)
    u = random.normal(size=(rows, 2))
    x = lfilter([0, 1], [1, -0.8], u + 0.1 * random.normal(size=u.shape), axis=0)
    return np.hstack([u, x @ [[1, 0.3], [-0.2, 1]] + 0.03 * random.normal(size=u.shape)])


def save(path, table):
    if path.suffix == ".csv":
        np.savetxt(path, table, delimiter=",")
        return
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in table.tolist():
        sheet.append(row)
    book.save(path)


def learn(path):
    """CPU seconds and peak megabytes."""
    flags = ["--inputs", "1,2", "--outputs", "3,4", "--out", path.with_suffix(".json")]
    before = os.times()
    result = subprocess.run(
        [sys.executable, "-c", LEARN, "learn", path, *flags], capture_output=True, check=True
    )
    return sum(os.times()[2:4]) - sum(before[2:4]), int(result.stdout.split()[-1]) / 1024


def main():
    with tempfile.TemporaryDirectory() as folder:
        for name, rows in (("a.csv", 100_000), ("a.csv", 400_000), ("a.xlsx", 400_000)):
            path = Path(folder, name)
            save(path, data(rows))
            line = f"{path.suffix} of {rows:,} rows:"
            if path.suffix == ".csv":
                ours = cpu_seconds(read_recording, path, "1,2", "3,4")[0]
                baseline = cpu_seconds(lambda file: np.loadtxt(file, delimiter=","), path)[0]
                line += f" read in {ours:.2f} s, {ours / baseline:.1f} times loadtxt;"
            print(line, "the whole command takes {:.1f} s and {:.0f} MB".format(*learn(path)), flush=True)


if __name__ == "__main__":
    main()
