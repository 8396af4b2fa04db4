"""The page on a 1 kHz rig: its memory and its answers over time.

python -m tests.benchmarks.page [--minutes 10]
"""

import argparse
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.benchmarks.timed_plant import TimedPlant
from tests.support.browser import FLAGS, chromium_path
from tests.support.processes import Bench, wait_for
from tests.support.served_page import ServedPage

TAB_OPENS_IN = 2.0  # seconds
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
def fast_rig(clock="host", **tables):
    """The bench, a daemon at 1 kHz, and the plant that it regulates."""
    with tempfile.TemporaryDirectory(prefix="eta") as folder, closing(Bench(Path(folder))) as bench:
        plant = TimedPlant(bench.plant_endpoint, clock)
        bench.closers.append(plant.close)
        daemon = bench.daemon("--arm", period=0.001, **tables)
        daemon.wait_for_state("regulating", 120)
        yield bench, daemon, plant


def processes_of(browser):
    return browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]


@contextmanager
def open_page(bench, daemon, playwright, span):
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
            time.sleep(TAB_OPENS_IN)  # attaching to a tab that is still opening can hang
            with visit() as (_, page):
                page.goto(served.url)
                page.locator("#span").select_option(label=span)
                page.evaluate(_LONGEST_BLOCK)
            yield served, visit
        finally:
            process.terminate()
            served.process.end()


def measure(browser, page, setpoint):
    """Each visit leaves a little on the page's heap, and Playwright's own calls would leave more."""
    tools = page.context.new_cdp_session(page)

    def evaluate(expression):
        reply = tools.send("Runtime.evaluate", {"expression": expression, "awaitPromise": True})
        return reply["result"]["value"]

    answered, longest = evaluate(f"({_SETPOINT})({setpoint})"), evaluate("window.longest")
    renderer = max(
        resident_megabytes(one["id"]) for one in processes_of(browser) if one["type"] == "renderer"
    )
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
    minutes = parser.parse_args().minutes
    with fast_rig() as (bench, daemon, _), sync_playwright() as playwright:
        with open_page(bench, daemon, playwright, "all that is kept") as (served, visit):
            soak(served, visit, minutes)
        status = daemon.status()
    print(f"{status['state']} after {status['tick']:,} ticks; {status['timing']['overruns']} overruns")


if __name__ == "__main__":
    main()
