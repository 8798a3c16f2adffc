import pytest

from mrseg.threads import workers_for


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """As in the pipeline, since the templates that are made here stay cached for later tests."""
    with workers_for(1):
        yield
