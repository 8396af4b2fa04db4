import pytest

from tests.support.browser import chromium


@pytest.fixture
def browser():
    with chromium() as browser:
        yield browser
