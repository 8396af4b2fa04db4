"""The page on a 1 kHz rig: its memory and its answers over time, and what it costs the loop.

python -m tests.benchmarks.page [--minutes 10] [--rounds 6]
"""

import argparse
import os
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from controller.analysis.run_log import read_run
from tests.support.browser import FLAGS, chromium_path
from tests.support.processes import Bench, wait_for
from tests.support.served_page import ServedPage

ROUND, SETTLE = 8.0, 2.0  # seconds
PLANT_PRIORITY = 70
_FIGURES = ("median turnaround in µs", "its 99th percentile", "overruns")
_LONGEST_BLOCK = """() => {
  window.longest = 0;
  new PerformanceObserver((tasks) => {
    for (const task of tasks.getEntries()) window.longest = Math.max(window.longest, task.duration);
  }).observe({type: "longtask"});
}"""


def resident_megabytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6


@contextmanager
def open_page(bench, daemon, playwright):
    """The page's server, and a way to visit the page.

    Nothing stays attached to the browser: its inspector would keep every reply, and look like a leak.
    """
    served, profile = ServedPage(bench, "ui", "--rig", daemon.rig), Path(tempfile.mkdtemp(dir=bench.folder))
    flags = ["--headless", "--no-sandbox", "--window-size=1400,1000", "--remote-debugging-port=0", *FLAGS]
    command = [chromium_path(), *flags, f"--user-data-dir={profile}", served.url]
    port = profile / "DevToolsActivePort"

    @contextmanager
    def visit():
        address = f"http://127.0.0.1:{port.read_text().split()[0]}"
        with closing(playwright.chromium.connect_over_cdp(address)) as browser:
            yield browser, browser.contexts[0].pages[0]

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: port.exists() and port.read_text())
            with visit() as (_, page):
                page.locator("#span").select_option(label="all that is kept")
                page.evaluate(_LONGEST_BLOCK)
            yield served, visit
        finally:
            process.terminate()
            served.process.end()


def stretch(daemon):
    """Its first and last tick, and its overruns."""
    time.sleep(SETTLE)
    first = daemon.status()
    time.sleep(ROUND)
    last = daemon.status()
    return first["tick"], last["tick"], last["timing"]["overruns"] - first["timing"]["overruns"]


def measure(browser, page, setpoint):
    page.locator("#setpoint-fields input").fill(str(setpoint))
    began = time.monotonic()
    page.locator("#setpoint-fields input").press("Enter")
    page.get_by_text("The setpoint is in.").wait_for()
    answered = time.monotonic() - began
    processes = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]
    renderer = max(resident_megabytes(one["id"]) for one in processes if one["type"] == "renderer")
    tools = page.context.new_cdp_session(page)
    tools.send("HeapProfiler.collectGarbage")
    heap, nodes = tools.send("Runtime.getHeapUsage")["usedSize"], tools.send("Memory.getDOMCounters")["nodes"]
    longest = page.evaluate("window.longest")
    return f"{heap / 1e6:7.2f}  {nodes:9}  {renderer:11.0f}  {1000 * answered:11.0f}  {longest:15}"


def soak(served, visit, minutes):
    print("minute  server MB  heap MB  DOM nodes  renderer MB  setpoint ms  longest task ms")
    for minute in range(1, minutes + 1):
        time.sleep(60)
        with visit() as (browser, page):
            row = measure(browser, page, 0.1 * (minute % 2))
        print(f"{minute:6}  {resident_megabytes(served.process.pid):9.0f}  {row}", flush=True)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--minutes", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="eta") as folder, closing(Bench(Path(folder))) as bench:
        # A real plant does not queue behind a browser for a processor.
        for thread in os.listdir(f"/proc/{bench.plant('aircraft', '--noise', '0.001').pid}/task"):
            os.sched_setscheduler(int(thread), os.SCHED_FIFO, os.sched_param(PLANT_PRIORITY))
        daemon = bench.daemon("--arm", period=0.001)
        daemon.wait_for_state("regulating", 120)
        stretches = {"without the page": [], "with it": []}
        with sync_playwright() as playwright:
            for _ in range(options.rounds):
                stretches["without the page"].append(stretch(daemon))
                with open_page(bench, daemon, playwright):
                    stretches["with it"].append(stretch(daemon))
            with open_page(bench, daemon, playwright) as (served, visit):
                soak(served, visit, options.minutes)
        status = daemon.status()
        daemon.end()
        run = read_run(Path(status["log"]["path"]))
    print(f"{status['state']} after {status['tick']:,} ticks; {status['timing']['overruns']} overruns")
    for name, spans in stretches.items():
        each = [
            [*np.percentile(run.turnaround_us[(run.k > a) & (run.k < b)], [50, 99]), overruns]
            for a, b, overruns in spans
        ]
        for figure, values in zip(_FIGURES, np.transpose(each), strict=True):
            print(f"{name}, {figure}: {np.median(values):.1f}, from {values.min():.1f} to {values.max():.1f}")


if __name__ == "__main__":
    main()
