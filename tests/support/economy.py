"""A simulated industry that meets the assumptions of OP, LP and ACF at once."""

import numpy as np
import pandas as pd

import jaxprod as jp

TRUTH = pd.Series({"l": 0.6, "k": 0.3, "c": 0.25})
YEARS = 6
PRICES = ("w", "v", "r")
# Firm i is absent in the years listed at i % 4: none, a gap, late entry, early exit.
ABSENT = ((), (2,), (0,), (4, 5))


def simulate(firms=200, seed=0, shifters=False, labour_response=0.8):
    """Labour responds to productivity, so least squares is biased.

    With `shifters`, output and the proxies also depend on a control `c` and on the year.
    `PRICES` are valid instruments: two noisy measures of the wage, and one of a shock to capital.
    """
    rng, prices = np.random.default_rng(seed), np.random.default_rng([seed, 1])

    def ar1(previous, rho, sd):
        return rho * previous + rng.normal(0, sd * np.sqrt(1 - rho**2), firms)

    omega, wage, control = rng.normal(0, [[0.3], [0.4], [1.0]], (3, firms))
    capital, rows = rng.normal(3, 1.5, firms), []
    founded = capital
    for year in range(-3, YEARS):
        omega, wage, control = ar1(omega, 0.8, 0.3), ar1(wage, 0.4, 0.4), ar1(control, 0.3, 1)
        shift = shifters * (TRUTH["c"] * control + 0.1 * year + 0.2 * (year % 2))
        labour = 1 + 0.3 * capital + labour_response * omega + wage
        noise = rng.normal(0, 0.1, firms)
        investment = 2 + 0.5 * capital + 2 * (omega + shift)
        columns = {
            "firm": np.arange(firms),
            "year": 2000 + year,
            "y": 1 + TRUTH["l"] * labour + TRUTH["k"] * capital + omega + shift + noise,
            "l": labour,
            "k": capital,
            "m": 0.6 * capital + 1.2 * (omega + shift),
            "i": investment,
            "c": control,
            "w": -wage + prices.normal(0, 0.3, firms),
            "v": -wage + prices.normal(0, 0.5, firms),
            "r": -founded + prices.normal(0, 0.5, firms),
            "omega": omega,
            "noise": noise,
        }
        present = np.array([year >= 0 and year not in years for years in ABSENT])
        rows.append(pd.DataFrame(columns)[present[columns["firm"] % len(ABSENT)]])
        capital = 0.8 * capital + 0.2 * investment + rng.normal(0, 0.2, firms)
    frame = pd.concat(rows).sort_values(["firm", "year"], ignore_index=True)
    return frame.assign(industry=frame["firm"] // 5)


def panel_of(frame):
    return jp.Panel(frame, firm="firm", time="year")


def counts_that_keep_the_shape(firms, seed):
    """Resampling counts within each pattern of years, so that a refit needs no new compilation."""
    rng, counts = np.random.default_rng(seed), np.zeros(firms, int)
    for pattern in range(len(ABSENT)):
        size = len(counts[pattern :: len(ABSENT)])
        counts[pattern :: len(ABSENT)] = rng.multinomial(size, np.full(size, 1 / size))
    return counts


def duplicate_firms(frame, counts):
    """The panel in which firm i really appears counts[i] times, under new ids."""
    copies = [
        frame[counts[frame["firm"]] > copy].assign(firm=lambda f, c=copy: f["firm"] * 100 + c)
        for copy in range(counts.max())
    ]
    return pd.concat(copies, ignore_index=True)


ROLES = {"output": "y", "free": "l", "state": "k"}
SHIFTED = {"controls": "c", "time_effects": True}
MODELS = {
    "ols": jp.OLS(**ROLES),
    "op": jp.OlleyPakes(**ROLES, proxy="i", second_stage="joint", degree=2),
    "lp": jp.LevinsohnPetrin(**ROLES, proxy="m"),
    "acf": jp.ACF(**ROLES, proxy="m"),
}
SHIFTED_MODELS = {
    "ols-shifted": jp.OLS(**ROLES, **SHIFTED),
    "lp-shifted": jp.LevinsohnPetrin(**ROLES, **SHIFTED, proxy="m", degree=2, markov_degree=2),
    "acf-shifted": jp.ACF(**ROLES, **SHIFTED, proxy="m", degree=1, markov_degree=1),
}
YEARLY = {"time_effects": True}
PANEL_MODELS = {
    "fe": jp.FixedEffects(**ROLES, **SHIFTED),
    "re": jp.RandomEffects(**ROLES, controls="c"),
    "fd": jp.FirstDifference(**ROLES, **SHIFTED),
    "ols-ar1": jp.OLS(**ROLES, ar1=True),
    "co": jp.CochraneOrcutt(**ROLES, **YEARLY),
    "bc": jp.BiasCorrectedWithin(**ROLES, **YEARLY),
    "iv": jp.IV(**ROLES, **SHIFTED, instruments=PRICES, estimator="liml"),
    "iv-gmm": jp.IV(output="y", free=["l", "k"], controls="c", instruments=PRICES, estimator="gmm"),
    "bb": jp.BlundellBond(**ROLES, **SHIFTED, ar1=True, lags=[2, 3], collapse=False, centre=False),
    "quasi": jp.QuasiDifferencedGMM(**ROLES, **YEARLY, steps=2, collapse=True),
}
LOW = {"degree": 2, "markov_degree": 2}
RESEARCH = {"output": "y", "free": ["l", "m"], "state": "k"}
RESEARCH_AT_PRICES = RESEARCH | {"prices": ["w", "p"], "research": "rd"}
DEMAND = ROLES | {"industry_output": "q", "segments": ["a", "b"], "products": "count"}
STAGED_MODELS = {
    "survival": jp.OlleyPakes(**ROLES, **LOW, **YEARLY, proxy="i", survival=True, shifters="w"),
    "translog": jp.ACF(**ROLES, proxy="m", technology="translog", degree=2, markov_degree=1),
    "wooldridge": jp.Wooldridge(**ROLES, proxy="m", degree=2),
    "gnr": jp.GNR(output="y", state=["l", "k"], flexible="m", log_share="log_share", **LOW),
    # In its economy firms do not plan for the noise.
    "cost-share": jp.CostShare(
        **RESEARCH, log_share=["log_share_l", "log_share_m"], expected_noise=False
    ),
    "dj": jp.DoraszelskiJaumandreu(**RESEARCH_AT_PRICES, markov_degree=2),
    "knowledge": jp.KnowledgeCapital(**RESEARCH_AT_PRICES, markov_degree=1),
    "kg": jp.KletteGriliches(**DEMAND),
    "de-loecker": jp.DeLoecker(**DEMAND, proxy="m", **LOW),
}
TWO_INPUTS = {"output": "y", "labor": "l", "capital": "k"}
PRICED = TWO_INPUTS | {"log_wage": "w", "log_rental": "r"}
COSTS = {"output": "y", "prices": ["w1", "w2", "w3"], "costs": ["c1", "c2", "c3"]}
CES_MODELS = {
    "ces": jp.CES(**PRICED, **YEARLY, proxy="i", degree=2),
    "ces-levels": jp.TwoStageCES(**PRICED, **LOW, **YEARLY, proxy="m", instruments="k"),
    "kmenta": jp.Kmenta(**TWO_INPUTS, **YEARLY, differences=True),
    "differenced-cd": jp.DifferencedCobbDouglas(**TWO_INPUTS, proxy="i", degree=2),
    "entry-cost": jp.ExportEntryCost(**PRICED, **LOW, proxy="m", exports="exports", covariates="l"),
}
COST_MODELS = {
    "cost-ii": jp.TranslogCost(**COSTS, revenue="revenue"),
    "cost-iv": jp.TranslogCost(
        **COSTS, groups=["a", "b"], demands=True, differences=True, relative=True
    ),
}
OTHER_MODELS = {
    "greenstreet": jp.Greenstreet(**ROLES, permanent=False),
    "interactive": jp.InteractiveEffects(**ROLES),
    "growth": jp.FirmGrowth(size="y", excluded="debt"),
}
_SIZE = {"firms": 200, "periods": YEARS}
OWN_ECONOMIES = {
    "gnr": jp.dgp.GrossOutput(**_SIZE, interaction=0.02),
    **dict.fromkeys(["cost-share", "dj", "knowledge"], jp.dgp.Research(**_SIZE, research_effect=0)),
    **dict.fromkeys(["kg", "de-loecker"], jp.dgp.DifferentiatedProducts(**_SIZE, markup_gap=0.2)),
    **dict.fromkeys(CES_MODELS, jp.dgp.Exporters(**_SIZE)),
    "cost-ii": jp.dgp.FixedCosts(**_SIZE),
    "cost-iv": jp.dgp.FixedCosts(**_SIZE, group_gap=0.2),
    "greenstreet": jp.dgp.Learning(**_SIZE, exit_belief=-9),
    "interactive": jp.dgp.CommonFactors(**_SIZE),
    "growth": jp.dgp.Gibrat(**_SIZE),
}
ALL_MODELS = MODELS | SHIFTED_MODELS | PANEL_MODELS | STAGED_MODELS
ALL_MODELS |= CES_MODELS | COST_MODELS | OTHER_MODELS
PROXY_MODELS = [name for name in MODELS | SHIFTED_MODELS if not name.startswith("ols")]
# Each shares its machinery with a model that is not listed, and is slow to compile.
ALIKE = (
    *("op", "lp", "lp-shifted", "de-loecker", "wooldridge", "dj", "cost-share"),
    *("ces-levels", "differenced-cd", "entry-cost", "cost-iv", "interactive"),
)


def frame_for(name, **options):
    """The economy that suits the model of that name."""
    if name in OWN_ECONOMIES:
        frame = OWN_ECONOMIES[name].sample().frame.rename(columns={"time": "year"})
        present = [
            year not in ABSENT[firm % 4] for firm, year in frame[["firm", "year"]].to_numpy()
        ]
        if name in ("greenstreet", "growth"):  # firms come and go, and none may vanish
            present = np.array(present) | ~frame["firm"].duplicated()
        count = np.log(np.random.default_rng(0).integers(1, 6, len(frame)))
        return frame.assign(count=count)[present].reset_index(drop=True)
    return simulate(shifters=bool(ALL_MODELS[name].controls), **options)


def in_other_units(name, frame):
    """Each logged variable moves by a constant, and each amount by a factor."""
    shifts = {"y": 20, "l": -7, "k": 14, "m": 5, "w": -3, "w1": 2, "w3": -4}
    factors = {"m": 1 if "m" in ALL_MODELS[name].input_names() else 1e3, "i": 1e-3, "c": 1e6}
    factors |= dict.fromkeys(["c1", "c2", "c3", "revenue", "exports"], 1e5)
    if name.startswith("iv"):
        factors["w"] = 1e4
    if name in CES_MODELS:  # a price times its input stays that input's cost, in a new currency
        shifts["r"] = shifts["w"] + shifts["l"] - shifts["k"]
    columns = frame.columns.intersection([*shifts, *factors])
    return frame.assign(**{n: frame[n] * factors.get(n, 1) + shifts.get(n, 0) for n in columns})
