"""Who may use the page: a browser on this machine that has the secret, and no other page in it."""

import hmac
import re
from email.message import Message as Headers
from http import HTTPStatus

# Any port, since an SSH tunnel may have another at its near end.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?", re.ASCII | re.IGNORECASE)

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Refused(Exception):
    """A request that gets no answer but this reason."""

    def __init__(self, why: str, status: HTTPStatus = HTTPStatus.FORBIDDEN) -> None:
        self.why, self.status = why, status


def resource_of(path: str, headers: Headers, secret: str) -> str:
    """What the path names after the secret. A cookie would also go to every other port of this host."""
    hosts = headers.get_all("Host", [])
    # Another name could be one that a stranger has pointed at this machine.
    if len(hosts) != 1 or not _LOOPBACK.fullmatch(hosts[0]):
        raise Refused("This page answers only as 127.0.0.1 or localhost. From afar, use an SSH tunnel.")
    is_foreign = any(origin != f"http://{hosts[0]}" for origin in headers.get_all("Origin", []))
    # A browser names no origin when it loads a script or an image, but it does say whose page asks.
    is_foreign |= headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and (
        headers.get("Sec-Fetch-Dest") != "document"
    )
    if is_foreign:
        raise Refused("Another web page may not use this one.")
    given, slash, resource = path.removeprefix("/").partition("/")
    if not (slash and hmac.compare_digest(given.encode(errors="replace"), secret.encode())):
        raise Refused("Open the whole address that `etaloop ui` printed. It is new at each start.")
    return resource
