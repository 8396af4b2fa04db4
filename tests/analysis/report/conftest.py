import pytest


@pytest.fixture
def undrawn(monkeypatch):
    """Laying the figures out takes nine tenths of a report's time."""
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_: None)
