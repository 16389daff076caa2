import pytest

from jaxprod.compiling import cache


@pytest.fixture(autouse=True)
def _no_programs_in_memory():
    """Those of earlier tests use up memory mappings, and could have a test's own dropped midway."""
    cache.forget()
