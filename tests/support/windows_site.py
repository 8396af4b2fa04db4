"""Makes this Python as much like one on Windows as its libraries bear. It is copied to sitecustomize.py.

Libraries would load Windows's DLLs if they saw its name, so only etaloop's own code is told that.
"""

import errno
import os
import select
import signal
import socket
import sys
import time
import types
import warnings

OURS = ("controller", "drivers", "protocol", "sim_plant")
MODULES = "fcntl termios resource grp pwd pty tty syslog readline curses"
ATTRIBUTES = {
    os: """geteuid getuid getegid getgid getgroups getpgid getloadavg setsid killpg fork forkpty openpty
        ttyname nice sysconf mkfifo chown fchown fchmod fdatasync statvfs pread pwrite posix_fallocate
        memfd_create get_blocking set_blocking sched_getaffinity sched_setaffinity sched_setscheduler
        O_DIRECTORY O_CLOEXEC O_NONBLOCK O_NOCTTY O_NOFOLLOW O_SYNC""",
    select: "poll epoll POLLIN POLLOUT",
    signal: "SIGHUP SIGKILL SIGALRM SIGPIPE SIGQUIT SIGUSR1 SIGCHLD SIGWINCH alarm setitimer pthread_sigmask",
    socket: "AF_UNIX",
    time: "clock_gettime clock_gettime_ns tzset",
}


def _called_by_us():
    caller = sys._getframe(1).f_back
    return caller and str(caller.f_globals.get("__package__")).partition(".")[0] in OURS


def _tell_our_code(module, **told):
    class Disguised(types.ModuleType):
        def __getattribute__(self, name):
            return told[name] if name in told and _called_by_us() else super().__getattribute__(name)

    module.__class__ = Disguised


def _is_open(path):
    descriptors = (f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd"))
    return os.path.realpath(path) in map(os.path.realpath, descriptors)


def _refuse_what_windows_does(event, arguments):
    if event in ("os.rename", "os.remove"):
        paths = arguments[: 2 if event == "os.rename" else 1]
        denied = any(map(_is_open, paths))
    else:  # a folder cannot be opened, and so not synced
        denied = event == "open" and _called_by_us() and os.path.isdir(arguments[0])
    if denied:
        raise PermissionError(errno.EACCES, "Access is denied")


def _disguise():
    # The standard library's own Linux side needs what is about to go.
    import asyncio  # noqa: F401
    import shutil  # noqa: F401
    import sysconfig

    sysconfig.get_paths()
    sys.modules.update(dict.fromkeys(MODULES.split()))
    for module, names in ATTRIBUTES.items():
        for name in names.split():
            vars(module).pop(name, None)
    socket.socketpair = _socketpair
    _tell_our_code(sys, platform="win32")
    _tell_our_code(os, name="nt")
    sys.addaudithook(_refuse_what_windows_does)
    warnings.filterwarnings("ignore", category=EncodingWarning)
    warnings.filterwarnings("error", category=EncodingWarning, module=rf"({'|'.join(OURS)})\.")


def _socketpair():
    """Over loopback, as Windows makes one."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return socket.create_connection(server.getsockname()), server.accept()[0]


_disguise()
