import pytest

from mrseg.threads import using_threads


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """As in the pipeline, since the templates that are made here stay cached for later tests."""
    with using_threads(1):
        yield
