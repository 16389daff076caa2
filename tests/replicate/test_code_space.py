import sys

import pytest

from jaxprod.replicate import code_space
from tests.support.economy import MODELS, panel_of


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the limit")
def test_fitting_many_shapes_does_not_use_up_the_memory_mappings(frame, tmp_path, monkeypatch):
    def in_use():
        return code_space._IN_USE.read_text().count("\n")

    MODELS["acf"].fit(panel_of(frame.iloc[7:]))
    crowded = in_use()
    (tmp_path / "limit").write_text(str(crowded))
    monkeypatch.setattr(code_space, "_LIMIT", tmp_path / "limit")
    assert MODELS["ols"].fit(panel_of(frame.iloc[7:])).converged
    assert in_use() < crowded - 100
