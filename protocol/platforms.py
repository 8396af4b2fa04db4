"""What needs Linux: the daemon, serial ports and local sockets. All else must also work on Windows."""

import pkgutil
import sys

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
