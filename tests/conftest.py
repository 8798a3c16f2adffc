import os
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import shared_fits
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


def pytest_configure(config):
    """Make the folder for this run's fits. The workers of xdist inherit its name."""
    if not hasattr(config, "workerinput"):
        folder = TemporaryDirectory(prefix="mrseg-fits-")
        config.add_cleanup(folder.cleanup)
        os.environ[shared_fits.FOLDER_VARIABLE] = folder.name


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Share fits during a test and the fixtures that it sets up, unless it is marked."""
    with pytest.MonkeyPatch.context() as patch:
        if not item.get_closest_marker("unshared"):
            shared_fits.share(patch)
        return (yield)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """All tests of the reference scans are slow, and all in a browser."""
    for item in items:
        if {"shared", "tab"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference scans beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs ../shared")
    return folder


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def open_tab(request, tmp_path_factory):
    from browsers import tab_of

    with tab_of(request.param, tmp_path_factory.mktemp("downloads")) as tab:
        yield tab


@pytest.fixture
def tab(open_tab):
    """A tab of each browser, on a small laptop's screen. Its pages may raise no error."""
    open_tab.resize(1366, 650)
    yield open_tab
    open_tab.run("() => location.protocol === 'file:' && localStorage.clear()")
    errors, open_tab.errors = open_tab.errors, []
    assert not errors
