"""The topics of a run log, each with the JSON schema of its messages."""

from typing import Any

FORMAT = 1
STATES = ("idle", "exploring", "learning", "regulating", "fault", "manual")


def _object(title: str | None = None, /, **properties: dict[str, Any]) -> dict[str, Any]:
    return {**({"title": title} if title else {}), "type": "object", "properties": properties}


def _list(item: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": item}


def _or_null(schema: dict[str, Any]) -> dict[str, Any]:
    return {**schema, "type": [schema["type"], "null"]}


_INTEGER = {"type": "integer"}
_BOOLEAN = {"type": "boolean"}
_TEXT = {"type": "string"}
_NUMBER = _or_null({"type": "number"})  # null stands for NaN and infinity
_VECTOR = _list(_NUMBER)
_MATRIX = _list(_VECTOR)
_STATE = {**_TEXT, "enum": list(STATES)}
_CHANNELS = _list(_object(name=_TEXT, unit=_or_null(_TEXT)))
_LIMITS = ("u_min", "u_max", "u_safe", "y_min", "y_max", "keep_min", "keep_max")
_FINDING = _object(kind=_TEXT, output=_or_null(_INTEGER), text=_TEXT)
_PERCENTILES = _or_null(_object(p50=_NUMBER, p99=_NUMBER, max=_NUMBER))

SCHEMAS = {
    "/run": _object(
        "etaloop.Run",
        format=_INTEGER,
        version=_TEXT,
        rig=_TEXT,
        rig_text=_TEXT,
        period=_NUMBER,
        clock=_or_null(_TEXT),
        lockstep=_BOOLEAN,
        driver=_TEXT,
        inputs=_CHANNELS,
        outputs=_CHANNELS,
        limits=_object(**dict.fromkeys(_LIMITS, _or_null(_VECTOR))),
        roles=_list(_TEXT),
        wrap=_VECTOR,
        u_resolution=_VECTOR,
        Qy=_or_null(_MATRIX),
        R=_or_null(_MATRIX),
    ),
    "/tick": _object(
        "etaloop.Tick",
        k=_INTEGER,
        u=_VECTOR,
        y=_VECTOR,
        state=_STATE,
        follows=_BOOLEAN,
        lateness_us=_NUMBER,
        turnaround_us=_NUMBER,
        xi=_VECTOR,
        setpoint=_or_null(_VECTOR),
    ),
    "/state": _object("etaloop.State", k=_INTEGER, state=_STATE, cause=_or_null(_TEXT)),
    "/gain": _object(
        "etaloop.Gain",
        k=_INTEGER,
        source=_TEXT,
        reason=_or_null(_TEXT),
        duration=_NUMBER,
        gain=_object(G1=_MATRIX, G2=_MATRIX, K=_MATRIX, u0=_VECTOR, y0=_VECTOR, grade=_TEXT),
    ),
    "/learning": _object(
        "etaloop.Learning",
        k=_INTEGER,
        samples=_INTEGER,
        rank=_or_null(_INTEGER),
        rank_needed=_or_null(_INTEGER),
        message=_or_null(_TEXT),
        expected_excess=_NUMBER,
    ),
    "/limit": _object(
        "etaloop.Limit", k=_INTEGER, output=_or_null(_INTEGER), limit=_or_null(_TEXT), value=_NUMBER
    ),
    "/health": _object(
        "etaloop.Health", k=_INTEGER, findings=_or_null(_list(_FINDING)), updates=_INTEGER, message=_TEXT
    ),
    "/sweep": _object(
        "etaloop.Sweep",
        k=_INTEGER,
        frequency=_VECTOR,
        **dict.fromkeys(("gain_margin", "phase_margin", "sensitivity_peak"), _NUMBER),
    ),
    "/dropped": _object("etaloop.Dropped", k=_INTEGER, count=_INTEGER, cause=_TEXT),
    "/status": _object(
        "etaloop.Status",
        k=_INTEGER,
        timing=_object(lateness_us=_PERCENTILES, turnaround_us=_PERCENTILES, overruns=_INTEGER),
        link=_object(),
    ),
}


def with_outline(schema: dict[str, Any]) -> dict[str, Any]:
    """A schema as a log stores it, for viewers and validators alike.

    Lichtblick reads only the outline. A validator of draft 7 ignores whatever stands beside `$ref`, and so
    reads only the exact schema.
    """
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$ref": "#/definitions/message",
        **_outline(schema),
        "definitions": {"message": schema},
    }


def _outline(schema: dict[str, Any]) -> dict[str, Any]:
    """Lichtblick drops a topic that has a list of types or an array of arrays, but minds neither in data."""
    kind = schema["type"] if isinstance(schema["type"], str) else schema["type"][0]
    outline = {**schema, "type": kind}
    if kind == "object":
        outline["properties"] = {name: _outline(field) for name, field in schema["properties"].items()}
    elif kind == "array":
        item = _outline(schema["items"])
        outline["items"] = _object() if item["type"] == "array" else item  # to JavaScript, a row is an object
    return outline
