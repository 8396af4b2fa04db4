"""Prints a pip constraint for each requirement that the tests use, at exactly its lower bound.

It runs before anything is installed, so it uses only the standard library.
"""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[2] / "pyproject.toml"


def lower_bounds(text):
    """Of the build's requirements, the package's own, and those of the extras that `test` brings in."""
    content = tomllib.loads(text)
    requirements = content["build-system"]["requires"] + content["project"]["dependencies"]
    extras = content["project"]["optional-dependencies"]
    for names in re.findall(r"etaloop\[(.*?)\]", " ".join(extras["test"])):
        requirements += [requirement for name in names.split(",") for requirement in extras[name.strip()]]
    return [_pinned(requirement) for requirement in requirements]


def _pinned(requirement):
    wanted, semicolon, marker = requirement.partition(";")
    bound = re.search(r"(?:>=|~=|==)\s*([\w.]+)", wanted)
    if not bound:
        raise ValueError(f"give {requirement} a lower bound in pyproject.toml")
    name = re.match(r"[\w.-]+", wanted)[0]
    return f"{name}=={bound[1]}{semicolon}{marker}"


if __name__ == "__main__":
    print("\n".join(lower_bounds(PYPROJECT.read_text(encoding="utf-8"))))
