import numpy as np
import pandas as pd
import pytest

import jaxprod as jp

FRAME = pd.DataFrame(
    {"firm": 1, "year": [2002, 2001, 2004], "price": [110, 100, 120], "rate": [0.04, 0.05, 0.02]}
)
PANEL = jp.Panel(FRAME, firm="firm", time="year")


def test_worked_by_hand():
    np.testing.assert_allclose(jp.user_cost(PANEL, "price", "rate", 0.08), [13.2, 13, 12])
    foreseen = jp.user_cost(PANEL, "price", "rate", 0.08, foresight=True)
    np.testing.assert_allclose(foreseen, [np.nan, 105 - 0.92 * 110, np.nan])


def test_percentages_are_refused():
    with pytest.raises(jp.DataError, match=r"depreciation=8 is not from 0 to 1 for firm 1 in 2001"):
        jp.user_cost(PANEL, "price", "rate", 8)
