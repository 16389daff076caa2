import io

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.report.formats import as_csv, as_latex
from tests.support.economy import panel_of

NAMES = {"l": "=1+1", "k": r"[R&D_share] 5% \x"}


@pytest.fixture
def fit(frame):
    frame["k"] *= 1e5
    model = jp.OLS(output="y", free=NAMES["l"], state=NAMES["k"])
    with pytest.warns(jp.DataWarning, match="should be in logs"):
        return model.fit(panel_of(frame.rename(columns=NAMES)))


def test_csv_keeps_every_digit_and_no_formula(fit):
    table = pd.read_csv(io.StringIO(as_csv(fit, None)), index_col=0)
    assert table.index.tolist() == ["'=1+1", NAMES["k"], "const"]
    np.testing.assert_allclose(table, fit.tidy(), rtol=1e-14)


def test_latex_keeps_names_as_text_and_small_numbers_visible(fit):
    mantissa = f"{fit.params[NAMES['k']] * 1e6:.2f}"
    row = r"{[}R\&D\_share] 5\% \textbackslash{}x & $" + mantissa + r" \times 10^{-6}$ & "
    assert row in as_latex(fit, None)
