"""What a machine may lack, and what to say then: the library of an extra, or Linux.

Only the daemon, serial ports and local sockets need Linux. All else must also work on Windows.
"""

import importlib
import pkgutil
import sys
from types import ModuleType

from protocol.errors import Refusal

# A cut-down Python may call itself "linux" and still lack these.
_LINUX_HAS = ("fcntl", "grp", "resource", "termios", "os:geteuid", "select:poll", "socket:AF_UNIX")


def is_linux() -> bool:
    try:
        return sys.platform == "linux" and all(map(pkgutil.resolve_name, _LINUX_HAS))
    except (ImportError, AttributeError):
        return False


def require_linux(purpose: str, remedy: str = "Use a Linux machine for it.") -> None:
    """Call it before importing what only Linux has. `purpose` is the subject of the error."""
    if not is_linux():
        raise Refusal(f"{purpose} needs Linux. {remedy}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """`module`, which comes with `extra`. `purpose` is the subject of the error, such as "a TDMS file"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        trouble = "is not installed" if error.name in (library, module) else f"does not load ({error})"
        remedy = f'Install etaloop with its extra; in a checkout, that is: pip install ".[{extra}]"'
        raise Refusal(f"{purpose} needs {library}, which {trouble}. {remedy}") from None
