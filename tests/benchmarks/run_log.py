"""The CPU cost of the run log against the mcap package with the json module, and a million-tick report."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
from mcap.reader import make_reader
from mcap.writer import Writer

from controller.analysis.report.page import render_report
from controller.analysis.run_log import read_run
from protocol.runlog import RunLogWriter
from tests.analysis.run_logs import header, ticks

TICKS, BASELINE_TICKS, BATCH = 1_000_000, 100_000, 50  # a flush every 50 ms at 1 kHz
KEYS = ("k", "state", "follows", "lateness_us", "turnaround_us", "u", "y", "xi", "setpoint")


def cpu_seconds(work, *arguments):
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def write(count, write_batch):
    """Seconds spent in `write_batch`, for two inputs and two outputs at full precision."""
    random = np.random.default_rng(0)
    batches = (
        ticks(*random.normal(size=(2, BATCH, 2)), first=k, xi=random.normal(size=(BATCH, 2)))
        for k in range(0, count, BATCH)
    )
    return sum(cpu_seconds(write_batch, rows)[0] for rows in batches)


def write_ours(path):
    with path.open("wb") as file:
        writer = RunLogWriter(file, "", header(["u1", "u2"], ["y1", "y2"]))
        seconds = write(TICKS, lambda rows: (writer.ticks(rows), writer.flush()))
        return seconds + cpu_seconds(writer.finish)[0]


def write_baseline(path):
    with path.open("wb") as file:
        writer = Writer(file, use_chunking=False)  # with chunks, a kill would lose the last megabyte
        writer.start()
        channel = writer.register_channel("/tick", "json", 0)

        def write_batch(rows):
            for stamp, *values in rows:
                writer.add_message(
                    channel, stamp, json.dumps(dict(zip(KEYS, values, strict=True))).encode(), stamp
                )
            file.flush()

        seconds = write(BASELINE_TICKS, write_batch)
        writer.finish()
    return seconds


def read_baseline(path):
    with path.open("rb") as file:
        messages = make_reader(file).iter_messages(log_time_order=False)
        return np.array([json.loads(message.data)["y"] for _, _, message in messages])


def main():
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = Path(folder, "ours.mcap"), Path(folder, "theirs.mcap")
        writing = 1e6 * write_ours(ours), 1e6 * write_baseline(theirs)
        seconds, run = cpu_seconds(read_run, ours)
        reading = 1e6 * seconds, 1e6 * cpu_seconds(read_baseline, theirs)[0]
        sizes = ours.stat().st_size, theirs.stat().st_size
    for name, (a, b) in {"write, µs": writing, "read, µs": reading, "bytes": sizes}.items():
        a, b = a / TICKS, b / BASELINE_TICKS
        print(f"{name} per tick: {a:.1f}, baseline {b:.1f}, ratio {a / b:.2f}")
    seconds, (page, _) = cpu_seconds(render_report, run)
    print(f"report on {len(run):,} ticks, once read: {seconds:.1f} s, {len(page.encode()) / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
