"""HTML in which text stays text: only what is built here is ever taken as markup."""

import html
import math
from collections.abc import Iterable, Sequence


class Html(str):
    """Markup. Any other string is escaped where it is put in."""


def printable(text: object) -> str:
    return "".join(c if c.isprintable() or c in "\n\t" else " " for c in str(text))


def join(parts: Iterable[object]) -> Html:
    return Html(
        "".join(p if isinstance(p, Html) else html.escape(printable(p)) for p in parts if p is not None)
    )


def tag(name: str, *children: object, **attributes: str) -> Html:
    """An element. `class_` stands for the attribute `class`."""
    listed = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{listed}>{join(children)}</{name}>")


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def prose(text: str) -> Html:
    """A table's cell that may wrap."""
    return tag("span", text, class_="prose")


def bullets(lines: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", line) for line in lines))


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """Nothing if there are no rows."""
    head = tag("tr", *(tag("th", heading) for heading in headings))
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("div", tag("table", head, *body), class_="wide") if body else Html()


def number(value: float, digits: int = 4) -> str:
    if math.isinf(value):
        return "unbounded"
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"


def numbers(values: Iterable[float]) -> str:
    return ", ".join(map(number, values))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.4g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min {rest} s"


def sentence(text: object) -> str:
    text = str(text).strip()
    return text[:1].upper() + text[1:] + "." * (not text.endswith("."))
