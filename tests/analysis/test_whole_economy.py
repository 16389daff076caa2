"""No figure for all industries together turns on the units."""

import numpy as np
import pytest

import jaxprod as jp
from tests.support.economy import ROLES, panel_of, simulate

ROWS = simulate()
ROWS = ROWS.assign(sector=ROWS["firm"] % 3, y=ROWS["y"] + 0.2 * (ROWS["firm"] % 3) * ROWS["k"])


@pytest.mark.costly
@pytest.mark.parametrize("cells", [{"by": "sector"}, {"by": "sector", "window": 3}, {"window": 3}])
def test_decompositions_are_the_same_in_any_units(cells):
    other = ROWS.assign(y=ROWS["y"] - 7, k=ROWS["k"] - 7, l=ROWS["l"] + 2)
    fits = [jp.OLS(**ROLES).fit(panel_of(each), **cells) for each in (ROWS, other)]
    for method in ("olley-pakes", "foster-haltiwanger-krizan", "melitz-polanec"):
        for log in (True, False):
            for across in ("firms", "groups")[: 1 + ("by" in cells)]:
                tables = [jp.decompose(each, method, log=log, across=across) for each in fits]
                one, two = (e.loc["all"] if e.index.nlevels > 1 else e for e in tables)
                assert one.notna().all(axis=None)
                np.testing.assert_allclose(one, two, atol=1e-9)


def test_each_industry_is_measured_from_its_mean_firm_in_its_first_period():
    fits = jp.OLS(**ROLES).fit(panel_of(ROWS), by="sector")
    rows = ROWS.assign(omega=fits.productivity(), size=np.exp(ROWS["y"]))
    bases = rows[rows["year"] == 2000].groupby("sector")["omega"].mean()
    relative = rows["omega"] - rows["sector"].map(bases)
    shares = rows["size"] / rows.groupby("year")["size"].transform("sum")
    wanted = (shares * relative).groupby(rows["year"]).sum()
    np.testing.assert_allclose(jp.decompose(fits).loc["all", "aggregate"], wanted)
