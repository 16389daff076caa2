import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp

ROLES = {"output": "y", "free": "l", "state": "k", "proxy": "m"}


def test_models_are_frozen_values():
    model = jp.ACF(**ROLES, start={"k": 0.3, "l": 1}, bounds={"k": (0, None)})
    same = jp.ACF(
        **ROLES | {"free": pd.Index(["l"]), "output": ["y"]},
        degree=np.int64(3),
        start=pd.Series({"l": 1, "k": 0.3}),
        bounds=[(None, None), (0, math.inf)],
    )
    assert {model} == {same, pickle.loads(pickle.dumps(model)), dataclasses.replace(model)}
    assert jp.OlleyPakes(**ROLES) != jp.LevinsohnPetrin(**ROLES)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.degree = 2


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (jp.ACF, {"degre": 2}, "no option 'degre'. Did you mean 'degree'"),
        (jp.ACF, {"second_stage": "joint"}, "ACF has no option 'second_stage'"),
        (jp.OLS, {}, "OLS has no option 'proxy'"),
        (jp.ACF, {"proxy": None}, "proxy is required"),
        (jp.ACF, {"output": ["y", "z"]}, "at most 1"),
        (jp.ACF, {"free": {"a", "b"}}, "a list of names"),
        (jp.ACF, {"free": np.ones(3)}, "a list of names"),
        (jp.ACF, {"free": [], "state": []}, "at least one input"),
        (jp.ACF, {"free": ["l", "m"]}, "'m' is listed in free and again in proxy"),
        (jp.ACF, {"degree": 0}, "degree must be a whole number"),
        (jp.ACF, {"degree": 2.5}, "degree must be a whole number"),
        (jp.ACF, {"degree": 50}, "23,426 polynomial terms"),
        (jp.ACF, {"markov_degree": 7}, "from 1 to 6"),
        (jp.ACF, {"time_effects": "no"}, "time_effects must be one of False, True"),
        (jp.ACF, {"solver": "bfgs"}, "solver must be one of"),
        (jp.ACF, {"start": [0.5]}, "1 entries, not 2"),
        (jp.ACF, {"start": {"k": 0.5}}, "finite number for 'l'"),
        (jp.ACF, {"start": [0.5, math.nan]}, "finite number for 'k'"),
        (jp.ACF, {"bounds": (1, 0)}, "lower < upper"),
        (jp.ACF, {"bounds": (0, 1), "start": [2, 0.5]}, "'l' is outside its bounds"),
        (jp.ACF, {"bounds": (0, 1), "solver": "newton"}, "takes no bounds"),
        (jp.OlleyPakes, {"bounds": {"l": (0, 1)}}, "cannot be set for 'l'"),
        (jp.OlleyPakes, {"second_stage": "gmm"}, "'implied', 'joint'"),
        (jp.LevinsohnPetrin, {"state": []}, "at least one state input"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(method, options, message):
    with pytest.raises(jp.OptionError, match=message):
        method(**ROLES | options)


def test_other_misuses_say_what_to_do(frame):
    with pytest.raises(jp.OptionError, match="named options only"):
        jp.OLS("y", "l")
    with pytest.raises(jp.OptionError, match="'const' is also the name of a parameter"):
        jp.OLS(output="y", free="const")
    with pytest.raises(jp.DataError, match="Wrap a frame"):
        jp.OLS(output="y", free="l").fit(frame)
