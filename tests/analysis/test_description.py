import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import panel_of

FRAME = pd.DataFrame(
    {
        "firm": list("AAAABBBCDD"),
        "year": [1, 2, 3, 4, 1, 2, 4, 2, 3, 4],
        "y": [1.0, 2, 3, 4, 5, 6, 7, 8, 9, np.nan],
        "i": [1, 0, 1, 1, 1, 1, 1, 0, 1, np.nan],
    }
)


def test_counts_by_hand():
    result = jp.describe(panel_of(FRAME), "y", proxy="log(i)", persistence=False)
    assert result.overview.tolist() == [9, 4, 4, 4, 1, 2, 1]
    assert result.spells.to_dict("index") == {
        1: {"spells": 3, "rows": 3},
        2: {"spells": 1, "rows": 2},
        4: {"spells": 1, "rows": 4},
    }
    expected = {
        "firms": [2, 3, 2, 2],
        "entries": [0, 1, 1, 0],
        "exits": [0, 1, 1, 0],
        "gaps": [0, 1, 0, 0],
    }
    assert result.periods.to_dict("list") == expected
    assert result.proxies.loc["log(i)"].tolist() == [7, 7 / 9, 2]
    assert result.variables.loc["y", "within_sd"] == pytest.approx(np.sqrt(7 / 8))
    assert "1 rows lack" in result.summary()
    assert "Over a tenth of the rows lack log(i)" in " ".join(result.notes)


@pytest.mark.slow
def test_persistence_is_bracketed_and_a_failure_is_reported():
    rng, effect = np.random.default_rng(0), np.random.default_rng(1).normal(0, 1, 2000)
    series = [effect + rng.normal(0, 1.25, 2000)]
    for _ in range(5):
        series.append(0.4 * effect + 0.6 * series[-1] + rng.normal(0, 1, 2000))
    year, firm = np.indices((6, 2000)).reshape(2, -1)
    frame = pd.DataFrame({"firm": firm, "year": year, "x": np.ravel(series), "flat": 1.0})
    frame["holes"] = 100 + frame["x"].mask(rng.random(len(frame)) < 0.1)
    result = jp.describe(panel_of(frame))
    for name in ("x", "holes"):
        ols, within, *gmm = result.persistence.loc[name]
        assert within < 0.35 < 0.7 < ols
        assert (
            np.abs(np.array(gmm) - 0.6) < 3 * result.persistence_errors.loc[name].iloc[2:]
        ).all()
    assert result.persistence.loc["flat"].isna().all()
    assert "The persistence of flat has no OLS estimate" in " ".join(result.notes)
