"""Every estimator and its main options give what the last release gave."""

import numpy as np
import pytest

from tests.support.economy import ALL_MODELS
from tests.support.released import CASES, figures, released

QUICK = (*ALL_MODELS, "series", "part-shifters", "chile-acf")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_estimates_errors_tests_and_draws_are_the_released_ones(name):
    now, then = figures(name), released()[name]
    assert now.keys() == then.keys()
    for key in ("status", "test names"):
        assert now.pop(key) == then[key]
    for key, values in now.items():
        np.testing.assert_allclose(values, then[key], rtol=1e-6, atol=1e-8, err_msg=key)
