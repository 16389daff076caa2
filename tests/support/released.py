"""What commit 63ee676 gave, for every estimator and its main options.

`released.json` holds the `figures` of each case at that commit. Never regenerate it.
"""

import json
import warnings
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

import jaxprod as jp
from jaxprod.migration import stored_options
from jaxprod.specification import chosen_options
from tests.support import economy
from tests.support.economy import ALL_MODELS, LOW, PRICED, PRICES, ROLES, frame_for, panel_of
from tests.support.proxy_parts import BASE, PARTS, model_of, panel
from tests.support.reference import reference_file

PATH = Path(__file__).with_name("released.json")
DRAWS = 4


def _economy(name):
    return panel_of(frame_for(name))


def _plants(file):
    return jp.read_panel(reference_file(file), firm="plant", time="year")


def _series():
    rng = np.random.default_rng(0)
    z, u, v = rng.normal(size=(3, 70))
    frame = frame_for("ols").iloc[:70].assign(firm=1, year=np.arange(70), w=z, l=z + v)
    return panel_of(frame.assign(y=0.9 * frame["l"] + u + v / 2))


_PARTS = partial(panel, 120)
_CHILE = {"output": "y", "free": ["skilled", "unskilled"], "state": "k", "proxy": "m"}
_COLOMBIA = {"output": "y", "free": "l", "state": "k", "proxy": "m"}
_GROSS = {"output": "y", "flexible": "m", "log_share": "log_share"}
_SHARES = economy.RESEARCH | {"log_share": ["log_share_l", "log_share_m"]}
_RESEARCH = economy.RESEARCH_AT_PRICES | {"instrument_set": "linear"}
_OPTIONS = {
    "acf-start": (jp.ACF(**ROLES, proxy="m", start=[0.5, 0.4]), "acf"),
    "acf-bounds": (jp.ACF(**ROLES, **LOW, proxy="m", bounds=(0, 1)), "acf"),
    "lp-bound": (jp.LevinsohnPetrin(**ROLES, proxy="m", start=[0.1], bounds=(0, 0.15)), "lp"),
    "ab": (jp.ArellanoBond(**ROLES, ar1=True, time_effects=True), "ols"),
    "ab-orthogonal": (jp.ArellanoBond(**ROLES, transform="orthogonal", centre=True), "ols"),
    "gmm": (jp.DynamicGMM(output="y", regressors=["L.y", "l"], gmm={"y": [2, 3]}, iv="l"), "ols"),
    "quasi-system": (jp.QuasiDifferencedGMM(**ROLES, equations="system", collapse=True), "ols"),
    "iv-hac": (jp.IV(**ROLES, instruments=PRICES, covariance="hac"), "ols"),
    "iv-plain": (jp.IV(**ROLES, instruments=PRICES, covariance="conventional"), "ols"),
    "wooldridge-one": (jp.Wooldridge(**ROLES, proxy="m", degree=2, system=False), "ols"),
    "wooldridge-time": (
        jp.Wooldridge(**ROLES, **economy.SHIFTED, proxy="m", degree=2),
        "ols-shifted",
    ),
    "gnr-cd": (jp.GNR(**_GROSS, state=["l", "k"], technology="cobb-douglas"), "gnr"),
    "gnr-time": (jp.GNR(**_GROSS, **LOW, free="l", state="k", time_effects=True), "gnr"),
    "cost-share-assumed": (jp.CostShare(**_SHARES, returns_to_scale=1), "cost-share"),
    "cost-share-time": (jp.CostShare(**_SHARES, time_effects=True), "cost-share"),
    "dj": (jp.DoraszelskiJaumandreu(**_RESEARCH, markov_degree=2), "dj"),
    "dj-time": (jp.DoraszelskiJaumandreu(**_RESEARCH, markov_degree=2, time_effects=True), "dj"),
    "knowledge": (jp.KnowledgeCapital(**_RESEARCH, markov_degree=1), "knowledge"),
    "interactive": (jp.InteractiveEffects(**ROLES, complete_only=True), "interactive"),
    "de-loecker-acf": (jp.DeLoecker(**economy.DEMAND, **LOW, proxy="m", acf=True), "de-loecker"),
    "ces-kernel": (jp.CES(**PRICED, proxy="i", first_stage="kernel"), "ces"),
    "ces-levels-spare": (jp.TwoStageCES(**PRICED, **LOW, proxy="m", instruments=["k", "w"]), "ces"),
    "kmenta-levels": (jp.Kmenta(**economy.TWO_INPUTS), "ces"),
    "cost-i": (jp.TranslogCost(**economy.COSTS, fixed_cost=False, differences=True), "cost-ii"),
}
_ACF_PARTS = ("shifters", "instruments", "time", "survival", "interactions", "share")
_TOGETHER = (("translog", "time", "controls"), ("survival", "shifters", "time"))

# For each name, the model and what makes its panel.
CASES = {
    **{name: (model, partial(_economy, name)) for name, model in ALL_MODELS.items()},
    **{name: (model, partial(_economy, own)) for name, (model, own) in _OPTIONS.items()},
    **{f"part-{name}": (model_of(name), _PARTS) for name in PARTS},
    **{f"acf-{name}": (jp.ACF(**BASE | PARTS[name]), _PARTS) for name in _ACF_PARTS},
    **{"+".join(names): (model_of(*names), _PARTS) for names in _TOGETHER},
    "series": (jp.ReturnsToScale(output="y", input="l", instruments="w"), _series),
    "chile-acf": (jp.ACF(**_CHILE), partial(_plants, "chile.csv")),
    "chile-lp": (jp.LevinsohnPetrin(**_CHILE), partial(_plants, "chile.csv")),
    "chile-translog": (
        jp.ACF(**_CHILE, degree=2, technology="translog"),
        partial(_plants, "chile.csv"),
    ),
    "colombia-acf": (jp.ACF(**_COLOMBIA), partial(_plants, "colombia.csv")),
    "colombia-translog": (
        jp.ACF(**_COLOMBIA, technology="translog", time_effects=True),
        partial(_plants, "colombia.csv"),
    ),
    "colombia-gnr": (jp.GNR(**_GROSS, state=["l", "k"]), partial(_plants, "colombia.csv")),
}
# The released figures are for the defaults of their time, unless the case itself names another.
_NAMED = {"bb": ["steps"], "quasi": ["steps", "collapse"], "quasi-system": ["collapse"]}
_NAMED |= {"ab-orthogonal": ["centre"], "cost-iv": ["relative"]}


def _with_released_defaults(name, model):
    kept = ["instrument_set", "residual_df", "complete_only", *_NAMED.get(name, ())]
    named = chosen_options(model) | {n: getattr(model, n) for n in kept if hasattr(model, n)}
    return type(model)(**stored_options(type(model), named))


CASES = {name: (_with_released_defaults(name, m), own) for name, (m, own) in CASES.items()}

# Those that the release did not have.
LATER_TESTS = ["constant_variance", "no_fixed_cost", "proxy"]


def figures(fit):
    """Its numbers, by what they are."""
    with warnings.catch_warnings(action="ignore", category=jp.JaxprodWarning):
        boot = fit.bootstrap(DRAWS, seed=1)
    tests = fit.tests.drop(LATER_TESTS, errors="ignore")
    numbers = {
        "params": fit.params,
        "std_errors": fit.std_errors,
        "tests": tests[["statistic", "df"]],
        "statistics": [fit.statistics[key] for key in sorted(fit.statistics)],
        "rows": [*fit.sample["remaining"], fit.nobs, fit.nfirms],
        "criterion": fit.solutions.get("criterion", [])[:1],
        "draws": boot.draws,
    }
    for key, by_row in [
        ("productivity", fit.productivity),
        ("anticipated", partial(fit.productivity, residual=False)),
        ("elasticities", fit.elasticities),
    ]:
        with suppress(jp.OptionError):
            numbers[key] = by_row().iloc[::251]
    words = {"status": [fit.status, *boot.status], "test names": tests.index.tolist()}
    return {
        key: np.ravel(np.asarray(each, float)).tolist() for key, each in numbers.items()
    } | words


@cache
def released():
    return json.loads(PATH.read_text())
