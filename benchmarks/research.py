"""How `DoraszelskiJaumandreu` and its tests behave in small industries.

Run as `python -m benchmarks.research`. Shares are in percent of the panels.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import jaxprod as jp
from benchmarks.roots import fitted
from jaxprod.estimators.research.research_fit import ResearchFit

MODEL = jp.DoraszelskiJaumandreu(
    output="y", free=["l", "m"], prices=["w", "p"], state="k", research="rd"
)
MODELS = {
    "default": MODEL,
    "with current prices": replace(MODEL, instruments=["w", "p"]),
    "system": replace(MODEL, system=True),
    "linear set": replace(MODEL, instrument_set="linear"),
}
SMALL = jp.dgp.Research(firms=130, periods=5)
# Each is named after the model that is true in it.
ECONOMIES = {
    "markov": replace(SMALL, firms=300, research_effect=0, knowledge=0.05),
    "hall-hayashi": replace(SMALL, firms=300),
    "neither": replace(SMALL, firms=300, research_effect=0.05, complementarity=0.09),
}


def accuracy(model: jp.Estimator, design: jp.dgp.Simulator, panels: int) -> dict[str, float]:
    """Of the three elasticities."""
    errors, covered, warned = [], [], []
    for number in range(panels):
        fit, warns = fitted(model, design.sample(2013, number))
        error = (fit.params - pd.Series(design.truth))[["l", "m", "k"]]
        errors.append(error.abs().max())
        covered.append((error.abs() < 1.96 * fit.std_errors[error.index]).mean())
        warned.append(warns)
    return {
        "median error": float(np.median(errors)),
        "largest error": max(errors),
        "covered": 100 * float(np.mean(covered)),
        "warned": 100 * float(np.mean(warned)),
        "off by 0.25, no warning": 100 * np.mean((np.array(errors) > 0.25) & ~np.array(warned)),
    }


def rejections(design: jp.dgp.Simulator, panels: int) -> "pd.Series[float]":
    """Of each test, at 5%."""
    pvalues = []
    for number in range(panels):
        fit = MODEL.fit(design.sample(2013, number))
        assert isinstance(fit, ResearchFit)
        corrected, published = (
            fit.knowledge_capital_tests(corrected=each)["pvalue"] for each in (True, False)
        )
        own = fit.tests["pvalue"][["hansen", "restrictions"]]
        pvalues.append(pd.concat([own, corrected, published.add_suffix(", as published")]))
    return 100 * (pd.DataFrame(pvalues) < 0.05).mean()


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=100)
    panels = parser.parse_args().panels
    warnings.simplefilter("ignore", jp.JaxprodWarning)
    table = {name: rejections(design, panels) for name, design in ECONOMIES.items()}
    print(
        f"Rejections at 5%, by the model that is true\n{pd.DataFrame(table).round(1)}", flush=True
    )
    rows = {
        (name, persistence): accuracy(model, replace(SMALL, price_rho=persistence), panels)
        for name, model in MODELS.items()
        for persistence in (0.5, 0.9)
    }
    print("\n130 firms and 650 rows, by the persistence of prices")
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    main()
