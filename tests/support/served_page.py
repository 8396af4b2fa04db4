"""`etaloop ui` as a process, and what a test needs to know of its page."""

import http.client
import json
from urllib.parse import urlsplit

from tests.support.processes import wait_for

# How far up its canvas the first plot's blue line reaches, from 0 to 1, in the columns where it does.
_HEIGHTS = """() => {
  const canvas = document.querySelector("#plots canvas"), {width, height} = canvas;
  const copy = new OffscreenCanvas(width, height).getContext("2d", {willReadFrequently: true});
  copy.drawImage(canvas, 0, 0);
  const {data} = copy.getImageData(0, 0, width, height), tops = new Map();
  for (let i = 0; i < data.length; i += 4) {
    const x = (i / 4) % width, isBlue = data[i + 2] - data[i] > 100 && data[i + 3] > 40;
    if (isBlue && !tops.has(x)) tops.set(x, 1 - Math.floor(i / 4 / width) / height);
  }
  return [...tops.values()];
}"""
# From now on, `pens` gets the width of the first plot's blue line each time that it is drawn.
RECORD_DRAWING = """() => {
  const {stroke} = CanvasRenderingContext2D.prototype, first = document.querySelector("#plots canvas");
  const blue = getComputedStyle(document.documentElement).getPropertyValue("--blue");
  window.pens = [];
  CanvasRenderingContext2D.prototype.stroke = function (...path) {
    if (this.canvas === first && this.strokeStyle === blue) pens.push(this.lineWidth);
    stroke.apply(this, path);
  };
}"""


def shows_a_spike(page):
    """Whether the first plot's line is low, but for a few columns that reach near its top."""
    heights = page.evaluate(_HEIGHTS)
    return len(heights) > 100 and 0 < sum(h > 0.4 for h in heights) < 8 and max(heights) > 0.8


class ServedPage:
    def __init__(self, bench, *arguments, **environment):
        self.process = bench.start(*arguments, "--no-browser", **environment)
        wait_for(lambda: "\n" in self.process.output, lambda: self.process.output)
        self.url = self.process.output.splitlines()[0]
        parts = urlsplit(self.url)
        self.port, self.path = parts.port, parts.path

    def request(self, path, body=None, headers=None):
        """(the status, the body). A body makes it a POST."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request("GET" if body is None else "POST", path, body, headers or {})
            reply = connection.getresponse()
            return reply.status, reply.read().decode()
        finally:
            connection.close()

    def ask(self, resource, body=None):
        status, text = self.request(
            self.path + resource, json.dumps(body) if isinstance(body, dict) else body
        )
        assert status == 200, text
        return json.loads(text)
