"""Libraries that only some users need, and what to say where one is missing."""

import importlib
from types import ModuleType

from protocol.errors import Refusal


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """`module`, which comes with `extra`. `purpose` is the subject of the error, such as "a TDMS file"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        trouble = "is not installed" if error.name in (library, module) else f"does not load ({error})"
        remedy = f'Install etaloop with its extra; in a checkout, that is: pip install ".[{extra}]"'
        raise Refusal(f"{purpose} needs {library}, which {trouble}. {remedy}") from None
