"""The options of the proxy methods, one by one, and a panel that suits them all."""

from functools import cache

import numpy as np

import jaxprod as jp
from tests.support.economy import ROLES, panel_of, simulate

BASE = ROLES | {"proxy": "m", "degree": 2, "markov_degree": 2}


def bent(x, b):
    """Returns to scale, and a curvature in the ratio of the first input to the last."""
    return b[0] * (x.sum() + b[1] * (x[0] - x[-1]) + b[2] * (x[0] - x[-1]) ** 2)


PARTS = {
    "translog": {"technology": "translog"},
    "own": {"technology": bent, "coefficients": {"scale": 0.45, "tilt": 0.3, "bend": 0.0}},
    "gross": {"flexible": "e"},
    "share": {"flexible": "e", "log_share": "s"},
    "proxies": {"proxy": ["m", "i"]},
    "conditioning": {"conditioning": "L.l"},
    "spline": {"first_stage": "spline", "knots": 1},
    "kernel": {"first_stage": "kernel", "bandwidth": 2.0, "degree": 3},
    "interactions": {"time_interactions": True},
    "survival": {"survival": True, "survival_degree": 1},
    "exit": {"exit": "leaves", "survival_degree": 1},
    "shifters": {"shifters": "d"},
    "lags": {"markov_lags": 2},
    "local": {"law_of_motion": "local"},
    "instruments": {"instruments": ["L.k", "L.w"]},
    "cue": {"instruments": ["L.k", "L.w"], "weighting": "cue"},
    "time": {"time_effects": True},
    "controls": {"controls": "c"},
    "joint": {"second_stage": "joint"},
    "recursive": {"second_stage": "recursive"},
    "distance": {"second_stage": "minimum-distance"},
}


@cache
def panel(firms):
    """With a further input `e` of no use and its log share `s`, exits and a 0/1 shifter."""
    frame, rng = simulate(firms), np.random.default_rng(5)
    normal = rng.normal(size=(5, len(frame)))
    extra = rng.normal(size=firms)[frame["firm"]] + 0.3 * normal[0]
    last = frame["year"] == frame.groupby("firm")["year"].transform("max")
    frame = frame.assign(
        e=extra,
        s=np.log(0.01) + 0.1 * normal[1],
        i=frame["i"] + 0.3 * normal[2],
        d=normal[3] > 0,
        leaves=last & (frame["year"] < 2005) & (frame["firm"] % 8 == 3),
    )
    return panel_of(frame)


def model_of(*names):
    """LP, or ACF where the technology needs it. Two values of one option are no pair."""
    options = {}
    for name in names:
        if any(options.get(key, value) != value for key, value in PARTS[name].items()):
            raise KeyError(name)
        options |= PARTS[name]
    return (jp.ACF if "technology" in options else jp.LevinsohnPetrin)(**BASE | options)
