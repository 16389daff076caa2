import numpy as np
import pytest

import jaxprod as jp
from tests.support.economy import ALL_MODELS, MODELS, frame_for, panel_of, simulate


@pytest.mark.costly
@pytest.mark.parametrize(
    ("name", "change", "named"),
    [
        ("lp", {"l": lambda f: f["m"] ** 2 - f["k"]}, "'l'"),
        ("lp", {"k": 2.0}, "'k'"),
        ("lp", {"m": lambda f: 3 * f["k"]}, "'k'"),
        ("acf", {"l": 0.0}, "'l'"),
        ("acf", {"l": lambda f: 1 - f["k"]}, "'l', 'k'"),
        ("acf", {"m": lambda f: f["l"] + f["k"]}, "'l', 'k'"),
        # The instruments, lagged labour and current capital, coincide.
        ("acf", {"k": lambda f: f["l"].shift(fill_value=0)}, "'k'"),
        ("lp-shifted", {"c": lambda f: f["year"] % 3}, "'c'"),
        ("acf-shifted", {"k": lambda f: f["year"]}, "'k'"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxprod.errors.DataWarning")
def test_names_what_is_not_identified(name, change, named):
    with pytest.raises(jp.IdentificationError, match=f"coefficient of {named}\\."):
        ALL_MODELS[name].fit(panel_of(frame_for(name).assign(**change)))


@pytest.mark.parametrize(("name", "role", "column"), [("lp", "proxy", "m"), ("acf", "output", "y")])
def test_names_a_constant_proxy_or_output(name, role, column):
    with pytest.raises(jp.IdentificationError, match=f"{role} '{column}' does not vary"):
        ALL_MODELS[name].fit(panel_of(frame_for(name).assign(**{column: 2.0})))


@pytest.mark.costly
@pytest.mark.parametrize("name", ["ols-shifted", "lp-shifted", "acf-shifted"])
def test_a_draw_that_loses_a_control_fails_alone(name):
    frame = frame_for(name)
    frame["c"] *= frame["firm"] < 20
    weights = np.ones((4, 200))
    weights[1, :20] = weights[3] = 0
    with pytest.warns(jp.BootstrapWarning, match="2 of 4 draws failed"):
        boot = ALL_MODELS[name].fit(panel_of(frame)).bootstrap(weights=weights)
    assert boot.status[:3].tolist() == ["converged", "not_identified", "converged"]
    assert boot.draws.isna().all(axis=1).tolist() == [False, True, False, True]
    np.testing.assert_allclose(boot.draws.iloc[0], boot.draws.iloc[2], atol=1e-9)
    assert boot.std_errors.isna().all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (lambda f: f["firm"] == 0, "at least two firms"),
        (lambda f: f["firm"] < 3, "16 usable rows, too few for 20 coefficients"),
        (lambda f: f["year"] % 2 == 0, "two consecutive periods"),
        (lambda f: (f["year"] == 2001) | (f["firm"] == 0), "5 usable rows that follow"),
    ],
)
def test_a_sample_that_is_too_small_is_refused(rows, message):
    with pytest.raises(jp.DataError, match=message):
        MODELS["acf"].fit(panel_of(simulate().loc[rows]))
