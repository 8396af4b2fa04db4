"""Runs a docs page's samples in order, in the current folder: `python -m tests.support.run_page PAGE`."""

import re
import subprocess
import sys
from pathlib import Path

_BLOCK = re.compile(
    r"^(?:<!-- (?P<note>[^\n]*) -->\n+)?```(?P<kind>\w*)\n(?P<code>.*?)^```$", re.MULTILINE | re.DOTALL
)


def blocks(page):
    """(kind, note, code) for each fenced block. The note is the comment just above it."""
    return [
        (found["kind"], found["note"] or "", found["code"]) for found in _BLOCK.finditer(page.read_text())
    ]


def run(page):
    namespace = {"__name__": "__main__"}
    for kind, note, code in blocks(page):
        if note.startswith("file: "):
            Path(note.removeprefix("file: ")).write_text(code)
        elif note.startswith("not run"):
            continue
        elif kind == "sh":
            subprocess.run(["bash", "-euxo", "pipefail", "-c", code], check=True, stdin=subprocess.DEVNULL)
        elif kind == "python":
            exec(compile(code, str(page), "exec"), namespace)


if __name__ == "__main__":
    run(Path(sys.argv[1]))
