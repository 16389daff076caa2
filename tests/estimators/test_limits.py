"""What is beyond a limit is refused before it is allocated."""

import pandas as pd
import pytest

import jaxprod as jp
from tests.support.economy import ALL_MODELS, MODELS, ROLES, frame_for, panel_of


@pytest.mark.parametrize("degree", [30, 10**9])
@pytest.mark.parametrize("name", ["acf", "wooldridge", "gnr", "ces"])
def test_sieve_terms(name, degree):
    model = ALL_MODELS[name]
    with pytest.raises(jp.JaxprodError, match=r"limit|from 1 to|too few"):
        type(model)(**vars(model) | {"degree": degree}).fit(panel_of(frame_for(name)))


@pytest.mark.parametrize("name", ["bb", "bc", "greenstreet", "interactive"])
def test_the_span_of_time(name):
    frame = frame_for(name)
    frame["year"] += 10**14 * (frame["firm"] == 0)
    with pytest.raises(jp.DataError, match="limit"):
        ALL_MODELS[name].fit(panel_of(frame))


def test_time_effects_and_instruments(frame):
    many = pd.concat([frame] * 6, ignore_index=True).assign(year=lambda f: f.index)
    with pytest.raises(jp.DataError, match="6,000 periods are beyond the limit of 5,000"):
        jp.OLS(**ROLES, time_effects=True).fit(panel_of(many))
    with pytest.raises(jp.OptionError, match="instruments takes at most 5,000 variables"):
        jp.IV(**ROLES, instruments=[f"z{n}" for n in range(5001)])


def test_a_fit_that_the_compiler_plans_beyond_memory(frame, monkeypatch):
    monkeypatch.setattr("jaxprod.machine.memory_bytes", lambda: 10**4)
    with pytest.raises(jp.OptionError, match="OLS would need about"):
        MODELS["ols"].fit(panel_of(frame))


@pytest.mark.costly
def test_draws_and_batches(ols_fit, monkeypatch):
    monkeypatch.setattr("jaxprod.machine.memory_bytes", lambda: 10**9)
    with pytest.raises(jp.OptionError, match="4,000,000,000 draws would need"):
        ols_fit.bootstrap(4 * 10**9)
    with pytest.raises(jp.OptionError, match="Lower batch_size"):
        ols_fit.bootstrap(10**7, batch_size=10**7)
