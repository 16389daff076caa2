"""The CES and the cost models on 60 US industries."""

import pandas as pd
import pytest

import jaxprod as jp
from tests.support.reference import reference_file

INPUTS = ("capital", "labor", "energy", "materials", "services")
COSTS = {
    "output": "log(quantity)",
    "prices": [f"log({name}_price)" for name in INPUTS],
    "costs": [f"{name}_cost" for name in INPUTS],
    "revenue": "output_value",
}
CES = {"output": "log(output)", "labor": "log(labor)", "capital": "log(capital)"}
CES |= {"proxy": "log(materials)", "log_wage": "log(wage)", "log_rental": "log(rental)"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.errors.BootstrapWarning")
@pytest.mark.filterwarnings("ignore:With substitution = -")  # the summary is checked for it
@pytest.mark.parametrize(
    ("model", "weak"),
    [
        (jp.CES(**CES), False),
        slow(jp.TwoStageCES(**CES), False),
        slow(jp.TranslogCost(**COSTS, fixed_cost=False), False),
        slow(jp.TranslogCost(**COSTS), True),
        slow(jp.TranslogCost(**COSTS, demands=True), True),
        slow(jp.TranslogCost(**COSTS, demands=True, differences=True), True),
    ],
    ids=["ces", "ces-levels", "i", "ii", "iii", "iv"],
)
def test_runs_bootstraps_and_owns_up(model, weak):
    frame = pd.read_csv(reference_file("klems.csv")).eval(
        "quantity = output_value / output_price\n"
        "wage = labor_cost / labor\n"
        "rental = capital_cost / capital"
    )
    fit = model.fit(jp.Panel(frame, firm="naics", time="year"))
    assert fit.converged
    assert fit.sample.filter(like="non-positive", axis=0)["lost"].tolist() == [1]
    assert ("weakly identified" in " ".join(fit.notes)) == weak
    if isinstance(model, jp.CES):
        assert "negative elasticity of substitution" in fit.summary()
    boot = fit.bootstrap(50)
    assert (boot.status == "converged").mean() > 0.85
    assert (boot.std_errors > 0).all()
