"""Headless Chromium, driven through the DevTools protocol on a pipe."""

import json
import os
import shutil
import subprocess
import tempfile
from typing import NamedTuple

from tests.support.tools import give_up

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe"
)


class Visit(NamedTuple):
    requests: list[str]
    console: list[dict]
    value: object


def _chromium():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not found:
        give_up("chromium")
    return found


class _DevTools:
    def __init__(self, process):
        self._process, self._unread, self._calls = process, b"", 0
        self.events, self.session = [], {}

    def call(self, method, **params):
        self._calls += 1
        request = {"id": self._calls, "method": method, "params": params, **self.session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while (message := self.receive()).get("id") != self._calls:
            pass
        return message["result"]

    def receive(self):
        while b"\0" not in self._unread:
            more = self._process.stdout.read(2**16)
            assert more, "Chromium exited"
            self._unread += more
        data, self._unread = self._unread.split(b"\0", 1)
        self.events.append(json.loads(data))
        return self.events[-1]

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]


def visit(page, expression):
    """Load a file, and give its requests, its console messages and the value of `expression` in it."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags = [*_FLAGS.split(), f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        # Chromium reads commands on descriptor 3 and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", _chromium(), *flags]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
            try:
                return _load(_DevTools(process), page, expression)
            finally:
                process.terminate()


def _load(tools, page, expression):
    target = tools.call("Target.createTarget", url="about:blank")
    tools.session = tools.call("Target.attachToTarget", flatten=True, **target)
    for domain in ("Page", "Network", "Log", "Runtime"):
        tools.call(f"{domain}.enable")
    tools.call("Page.setLifecycleEventsEnabled", enabled=True)
    wanted = (tools.call("Page.navigate", url=page.as_uri())["loaderId"], "load")
    while wanted not in [(event["loaderId"], event["name"]) for event in tools.seen("Page.lifecycleEvent")]:
        tools.receive()
    value = tools.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"]["value"]
    urls = [event["request"]["url"] for event in tools.seen("Network.requestWillBeSent")]
    console = tools.seen("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")
    return Visit([url for url in urls if not url.startswith("data:")], console, value)
