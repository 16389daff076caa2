"""Real panels with known answers, which live outside the repository."""

import os
from pathlib import Path

import pytest


def reference_file(name):
    folder = os.environ.get("JAXPROD_REFERENCE_DIR")
    if not folder:
        pytest.skip("JAXPROD_REFERENCE_DIR is not set")
    return Path(folder).resolve() / name
