"""The page on a 1 kHz rig: its memory and its answers over time, and what it costs the loop.

python -m tests.benchmarks.page [--minutes 10] [--rounds 12]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from controller.analysis.run_log import read_run
from tests.support.browser import FLAGS, chromium_path
from tests.support.processes import Bench, wait_for
from tests.support.served_page import ServedPage

ROUND, SETTLE, FRAME = 6.0, 2.0, 0.15  # seconds
PLANT_PRIORITY = 70
_FIGURES = ("median turnaround in µs", "its 99th percentile", "overruns")
_LONGEST_BLOCK = """() => {
  window.longest = 0;
  new PerformanceObserver((tasks) => {
    for (const task of tasks.getEntries()) window.longest = Math.max(window.longest, task.duration);
  }).observe({type: "longtask"});
}"""
_SETPOINT = """async (setpoint) => {
  const began = performance.now(), reply = document.querySelector("#setpoint .reply");
  document.querySelector("#setpoint-fields input").value = setpoint;
  document.querySelector("#go").click();
  while (reply.textContent !== "The setpoint is in.") await new Promise(requestAnimationFrame);
  return performance.now() - began;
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
    command = [chromium_path(), *flags, f"--user-data-dir={profile}", "about:blank"]
    port = profile / "DevToolsActivePort"

    @contextmanager
    def visit():
        address = f"http://127.0.0.1:{port.read_text().split()[0]}"
        with closing(playwright.chromium.connect_over_cdp(address)) as browser:
            yield browser, browser.contexts[0].pages[0]

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: port.exists() and port.read_text())
            time.sleep(SETTLE)  # attaching to a tab that is still opening can hang
            with visit() as (_, page):
                page.goto(served.url)
                page.locator("#span").select_option(label="all that is kept")
                page.evaluate(_LONGEST_BLOCK)
            yield served, visit
        finally:
            process.terminate()
            served.process.end()


@contextmanager
def from_afar(bench, daemon):
    """What is left on this machine when the browser is on another: the requests."""
    served = ServedPage(bench, "ui", "--rig", daemon.rig)
    yield lambda: served.request(served.path + "frame?columns=1000")
    served.process.end()


@contextmanager
def busy_neighbour():
    with subprocess.Popen([sys.executable, "-c", "while True: [0] * 10**6"]) as process:
        try:
            yield
        finally:
            process.kill()


def stretch(daemon, at_each_frame=lambda: None):
    """Its first and last tick, and its overruns."""
    time.sleep(SETTLE)
    first = daemon.status()
    for _ in range(round(ROUND / FRAME)):
        at_each_frame()
        time.sleep(FRAME)
    last = daemon.status()
    return first["tick"], last["tick"], last["timing"]["overruns"] - first["timing"]["overruns"]


def measure(browser, page, setpoint):
    """Each visit leaves a little on the page's heap, and Playwright's own calls would leave more."""
    tools = page.context.new_cdp_session(page)

    def evaluate(expression):
        reply = tools.send("Runtime.evaluate", {"expression": expression, "awaitPromise": True})
        return reply["result"]["value"]

    answered, longest = evaluate(f"({_SETPOINT})({setpoint})"), evaluate("window.longest")
    processes = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]
    renderer = max(resident_megabytes(one["id"]) for one in processes if one["type"] == "renderer")
    tools.send("HeapProfiler.collectGarbage")
    heap, nodes = tools.send("Runtime.getHeapUsage")["usedSize"], tools.send("Memory.getDOMCounters")["nodes"]
    return f"{heap / 1e6:7.2f}  {nodes:9}  {renderer:11.0f}  {answered:11.0f}  {longest:15}"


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
    parser.add_argument("--rounds", type=int, default=12)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="eta") as folder, closing(Bench(Path(folder))) as bench:
        # A real plant does not queue behind a browser for a processor.
        for thread in os.listdir(f"/proc/{bench.plant('aircraft', '--noise', '0.001').pid}/task"):
            os.sched_setscheduler(int(thread), os.SCHED_FIFO, os.sched_param(PLANT_PRIORITY))
        daemon = bench.daemon("--arm", period=0.001)
        daemon.wait_for_state("regulating", 120)
        stretches = defaultdict(list)
        with sync_playwright() as playwright:
            for _ in range(options.rounds):
                stretches["no page"].append(stretch(daemon))
                with from_afar(bench, daemon) as ask:
                    stretches["a browser elsewhere"].append(stretch(daemon, ask))
                with busy_neighbour():
                    stretches["no page, and another busy program"].append(stretch(daemon))
                with open_page(bench, daemon, playwright):
                    stretches["a browser here"].append(stretch(daemon))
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
