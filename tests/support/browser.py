"""Headless Chromium, through Playwright, with a record of each page's requests and console."""

import shutil
from contextlib import contextmanager
from typing import NamedTuple

from playwright.sync_api import sync_playwright

from tests.support.tools import give_up

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
PATIENCE_MS = 60_000


class Visit(NamedTuple):
    requests: list[str]
    console: list[str]
    value: object


def chromium_path():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    return found or give_up("chromium")


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def watched_page(browser, width=1400, height=1000, density=1):
    """A page, and the lists that its requests and its console's messages go into."""
    page = browser.new_page(viewport={"width": width, "height": height}, device_scale_factor=density)
    requests, console = [], []
    page.set_default_timeout(PATIENCE_MS)
    page.on("request", lambda request: request.url.startswith("data:") or requests.append(request.url))
    page.on("console", lambda message: console.append(message.text))
    page.on("pageerror", lambda error: console.append(error.stack or str(error)))
    return page, requests, console


def visit(file, expression):
    """Load a file, and give its requests, its console messages and the value of `expression` in it."""
    with chromium() as browser:
        page, requests, console = watched_page(browser)
        page.goto(file.as_uri())
        return Visit(requests, console, page.evaluate(expression))
