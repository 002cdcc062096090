import pytest

from tests.rigs import Bench, UnavailableError


@pytest.fixture
def bench(tmp_path):
    try:
        opened = Bench(tmp_path)
    except UnavailableError as error:
        pytest.skip(str(error))
    with opened:
        yield opened


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A rig is built when a test first asks for it, and may prove unavailable only then."""
    try:
        return (yield)
    except UnavailableError as error:
        pytest.skip(str(error))
