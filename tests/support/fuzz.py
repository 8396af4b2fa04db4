"""Seeded ways to spoil a message or a file."""

import math

ATOMS = [
    None,
    True,
    False,
    0,
    1,
    -1,
    2**63 - 1,
    0.5,
    -3.0,
    1e308,
    -1e308,
    1e-320,
    math.nan,
    math.inf,
    "",
    "x",
    b"\0",
]


def junk(rng, depth=2):
    kind = rng.random()
    if depth and kind < 0.35:
        return [junk(rng, depth - 1) for _ in range(rng.choice([0, 1, 1, 2]))]
    if depth and kind < 0.45:
        return {rng.choice(["K", "C", "y", 3]): junk(rng, depth - 1)}
    return rng.choice(ATOMS)


def mutated(rng, value):
    """The value with a few of its leaves or branches replaced."""
    if rng.random() < 0.05:
        return junk(rng)
    if isinstance(value, dict):
        return {key: mutated(rng, item) for key, item in value.items() if rng.random() < 0.97}
    if isinstance(value, list):
        return [mutated(rng, item) for item in value]
    return (
        rng.choice([0.0, 1.0, -1.0, 1e-300, 1e150, -1e308])
        if type(value) is float and rng.random() < 0.2
        else value
    )


def damaged(rng, frame):
    data = bytearray(frame)
    data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data[: rng.choice([None, rng.randrange(len(data))])])
