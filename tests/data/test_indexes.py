import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from tests.support.reference import reference_file

FRAME = pd.DataFrame(
    {
        "year": [1, 2, 3, 5, 6, 7, 8],
        "a": [1, 2, 2, 1, np.nan, 1, 3],
        "b": [1, 1, 8, 1, 1, 1, 3],
        "pay_a": [1, 3, 1, 1, 1, 1, 1],
        "pay_b": [3, 1, 3, 1, 1, 1, 1],
        "firm": "x",
    }
).iloc[::-1]


def index(frame):
    return jp.tornqvist(jp.Panel(frame, firm="firm", time="year"), ["a", "b"], ["pay_a", "pay_b"])


def test_growth_is_chained_within_each_unbroken_spell():
    with pytest.warns(jp.DataWarning, match="starts again from 1 after 2 gaps"):
        result = index(FRAME)
    assert result.attrs["restarts"] == 2
    assert result.index.equals(FRAME.index)
    expected = np.log([np.nan, 2**0.5, 8**0.5, np.nan, np.nan, np.nan, 3])
    np.testing.assert_allclose(result["growth"].sort_index(), expected)
    np.testing.assert_allclose(result["index"].sort_index(), [1, 2**0.5, 4, 1, np.nan, 1, 3])


def test_bad_input_is_named():
    with pytest.raises(jp.DataError, match="'b' is not positive for firm x in 1"):
        index(FRAME.replace({"b": {1: -1}}))
    with pytest.raises(jp.DataError, match="positive sum for firm x in 2"):
        index(FRAME.replace({"pay_a": {3: 0}, "pay_b": {1: 0}}))
    with pytest.raises(jp.OptionError, match="equally long"):
        jp.tornqvist(jp.Panel(FRAME, firm="firm", time="year"), ["a", "b"], ["pay_a"])


def test_matches_the_combined_inputs_of_the_bureau_of_labor_statistics():
    panel = jp.read_panel(reference_file("klems.csv"), firm="naics", time="year")
    inputs = ["capital", "labor", "energy", "materials", "services"]
    with pytest.warns(jp.JaxprodWarning, match="'capital_cost' is negative for naics 523 in 2008"):
        growth = jp.tornqvist(panel, inputs, [f"{name}_cost" for name in inputs])["growth"]
    assert growth.count() == 60 * 31
    np.testing.assert_allclose(growth, panel.variable("D.log(combined_inputs)"), rtol=0, atol=1e-4)
