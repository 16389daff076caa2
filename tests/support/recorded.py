"""What the moment estimators gave before they were written as equations.

These are the options that `released.json` lacks. Never regenerate `recorded.json`.
"""

import json
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

import jaxprod as jp
from tests.support.economy import ALL_MODELS, LOW, ROLES, frame_for, panel_of
from tests.support.proxy_parts import BASE, PARTS, panel
from tests.support.released import figures

PATH = Path(__file__).with_name("recorded.json")
_SURVEY = {"cluster": "industry", "sampling_weights": "1 + (industry > 9)"}
_SHARE = PARTS["share"]
_GROSS = {"output": "y", "flexible": "m", "log_share": "log_share"}
_SYSTEM = ROLES | {"proxy": "m", "degree": 2}
_ON_PARTS = {
    "acf-absorb": jp.ACF(**BASE, absorb="industry", time_effects=True, controls="c"),
    "lp-absorb": jp.LevinsohnPetrin(**BASE, absorb="industry + year", linear_conditioning="w"),
    "acf-scale": jp.ACF(**BASE, **_SHARE, returns_to_scale=0.9, controls="c"),
    "lp-scale": jp.LevinsohnPetrin(**BASE, returns_to_scale=0.9),
    "translog-scale": jp.ACF(**BASE, technology="translog", returns_to_scale=0.9),
    "translog-shifters": jp.ACF(**BASE, technology="translog", shifters=["d", "w"]),
    "acf-capital": jp.ACF(**ROLES, proxy="m", capital_instruments="L.i"),
    "lp-capital": jp.LevinsohnPetrin(**ROLES, proxy="m", capital_instruments="L.i", controls="c"),
    "acf-survey": jp.ACF(**BASE, instruments="L.k"),
    "lp-survey": jp.LevinsohnPetrin(**BASE, **_SHARE),
    "acf-kernel": jp.ACF(**ROLES, proxy="m", first_stage="kernel", time_effects=True),
    "acf-lags": jp.ACF(**BASE, markov_lags=2, shifters="w", time_effects=True),
    "own-controls": jp.ACF(**BASE, **PARTS["own"], controls="c", survival=True),
    "distance-shifters": jp.LevinsohnPetrin(
        **BASE, **PARTS["distance"], shifters="w", time_effects=True
    ),
    "wooldridge-absorb": jp.Wooldridge(**_SYSTEM, absorb="year", controls="c"),
    "wooldridge-scale": jp.Wooldridge(**_SYSTEM, returns_to_scale=0.9),
    "wooldridge-one-scale": jp.Wooldridge(**_SYSTEM, returns_to_scale=0.9, system=False),
}
# A model of `ALL_MODELS`, and how it differs.
_ON_THEIR_OWN = {
    "gnr-controls": ("gnr", {"controls": "count", "state": "k", "free": "l"}),
    "cost-share-controls": ("cost-share", {"controls": "count", "expected_noise": True}),
    "differenced-cd-time": ("differenced-cd", {"time_effects": True}),
    "ces-levels-kernel": ("ces-levels", {"first_stage": "kernel", "degree": 3}),
    "entry-cost-time": ("entry-cost", {"time_effects": True}),
    "de-loecker-exit": ("de-loecker", {"survival": True, "segments": ()}),
    "dj-polynomial": ("dj", {}),
    "dj-system": ("dj", {"system": True, "time_effects": True, "controls": "count"}),
    "dj-demand": ("dj", {"demand": "count", "instruments": "w"}),
    "knowledge-markov": ("knowledge", {"zero_stock": "intercept"}),
    "knowledge-basic": ("knowledge", {"form": "basic"}),
    "knowledge-hall": ("knowledge", {"form": "hall-hayashi"}),
}


def _economy(name):
    return panel_of(frame_for(name))


# For each name, the model and what makes its panel.
CASES = {
    **{name: (model, partial(panel, 120)) for name, model in _ON_PARTS.items()},
    **{
        name: (replace(ALL_MODELS[own], **options), partial(_economy, own))
        for name, (own, options) in _ON_THEIR_OWN.items()
    },
    "gnr-demand": (
        jp.GNR(**_GROSS, **LOW, state=["l", "k"], industry_output="count"),
        partial(_economy, "gnr"),
    ),
}


def fit_of(name):
    model, make_panel = CASES[name]
    with warnings.catch_warnings(action="ignore", category=jp.JaxprodWarning):
        return model.fit(make_panel(), **(_SURVEY if name.endswith("survey") else {}))


def all_figures(fit):
    """Beside those that `released.json` has, how the solution fared and what moves each row."""
    screens = fit.solutions.loc[0, fit.solutions.columns.str.match("persistence|sign_z")]
    found = figures(fit) | {"screens": screens.tolist()}
    with suppress(jp.OptionError):
        found["marginal effects"] = np.ravel(fit.marginal_effects().iloc[1::251]).tolist()
    return found


@cache
def recorded():
    return json.loads(PATH.read_text())
