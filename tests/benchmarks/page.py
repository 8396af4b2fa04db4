"""The page on a 1 kHz rig: its memory and its answers over time, and what it costs the loop.

python -m tests.benchmarks.page [--minutes 10] [--rounds 6]
"""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from controller.analysis.run_log import read_run
from tests.support.browser import chromium, watched_page
from tests.support.processes import Bench
from tests.support.served_page import ServedPage

ROUND = 8.0  # seconds
_LONGEST_BLOCK = """() => {
  window.longest = 0;
  new PerformanceObserver((tasks) => {
    for (const task of tasks.getEntries()) window.longest = Math.max(window.longest, task.duration);
  }).observe({type: "longtask"});
}"""


def resident_megabytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6


def open_page(bench, browser, daemon):
    served, (page, _, console) = ServedPage(bench, "ui", "--rig", daemon.rig), watched_page(browser)
    page.goto(served.url)
    page.locator("#span").select_option(label="all that is kept")
    return served, page, console


def stretch(daemon):
    first = daemon.status()["tick"]
    time.sleep(ROUND)
    return first, daemon.status()["tick"]


def soak(bench, browser, daemon, minutes):
    served, page, console = open_page(bench, browser, daemon)
    tools, everything = page.context.new_cdp_session(page), browser.new_browser_cdp_session()
    page.evaluate(_LONGEST_BLOCK)
    print("minute  heap MB  DOM nodes  renderer MB  server MB  setpoint ms")
    for minute in range(1, minutes + 1):
        page.wait_for_timeout(60_000)
        page.locator("#setpoint-fields input").fill(str(0.1 * (minute % 2)))
        began = time.monotonic()
        page.locator("#setpoint-fields input").press("Enter")
        page.get_by_text("The setpoint is in.").wait_for()
        answered = time.monotonic() - began
        tools.send("HeapProfiler.collectGarbage")
        heap, nodes = (
            tools.send("Runtime.getHeapUsage")["usedSize"],
            tools.send("Memory.getDOMCounters")["nodes"],
        )
        processes = everything.send("SystemInfo.getProcessInfo")["processInfo"]
        renderer = max(resident_megabytes(one["id"]) for one in processes if one["type"] == "renderer")
        sizes = (
            f"{heap / 1e6:7.2f}  {nodes:9}  {renderer:11.0f}  {resident_megabytes(served.process.pid):9.0f}"
        )
        print(f"{minute:6}  {sizes}  {1000 * answered:11.0f}", flush=True)
    print(f"longest task over 50 ms: {page.evaluate('window.longest') or 'none'}; console: {console}")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--minutes", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="eta") as folder, closing(Bench(Path(folder))) as bench:
        bench.plant("aircraft", "--noise", "0.001")
        daemon = bench.daemon("--arm", period=0.001)
        daemon.wait_for_state("regulating", 120)
        stretches = {"without the page": [], "with it": []}
        with chromium() as browser:
            for _ in range(options.rounds):
                stretches["without the page"].append(stretch(daemon))
                served, page, _ = open_page(bench, browser, daemon)
                stretches["with it"].append(stretch(daemon))
                page.close()
                served.process.end()
            soak(bench, browser, daemon, options.minutes)
        status = daemon.status()
        daemon.end()
        run = read_run(Path(status["log"]["path"]))
    print(f"{status['state']} after {status['tick']:,} ticks; {status['timing']['overruns']} overruns")
    for name, spans in stretches.items():
        each = np.array(
            [np.percentile(run.turnaround_us[(run.k > a) & (run.k < b)], [50, 99]) for a, b in spans]
        )
        for figure, values in zip(("median", "p99"), each.T, strict=True):
            spread = f"{np.median(values):.1f} µs, from {values.min():.1f} to {values.max():.1f}"
            print(f"turnaround {name}, {figure}: {spread}")


if __name__ == "__main__":
    main()
