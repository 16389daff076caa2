"""Estimates on real data against values computed elsewhere."""

import json

import numpy as np
import pytest

import jaxprod as jp
from tests.support.reference import reference_file

CASES = [
    *(f"{method}-{form}" for method in ("lp", "op") for form in ("degree2", "degree3", "joint")),
    "acf-degree2",
    "acf-degree3",
]
SNMESP = {"output": "y", "free": "n", "state": "k", "proxy": "i"}


@pytest.mark.parametrize("name", CASES)
def test_reference_case(name):
    cases = json.loads(reference_file("cases.json").read_text())
    (case,) = (each for each in cases if each["name"] == name)
    panel = jp.read_panel(reference_file(case["data"]), firm=case["firm"], time=case["time"])
    fit = getattr(jp, case["model"])(**case["args"]).fit(panel)
    assert fit.converged
    assert fit.params.to_dict() == pytest.approx(case["expect"]["params"], abs=case["tolerance"])
    assert fit.sample["remaining"].tolist() == [2544, 1944]


def test_levinsohn_petrin_on_snmesp(snmesp):
    fit = jp.LevinsohnPetrin(**SNMESP).fit(snmesp)
    np.testing.assert_allclose(fit.params, [0.199266, 0.396216], atol=1e-6)


def test_acf_on_snmesp_prefers_the_admissible_root_and_lists_the_remote_one(snmesp):
    fit = jp.ACF(**SNMESP).fit(snmesp)
    np.testing.assert_allclose(fit.params, [0.881426, 0.210884], atol=1e-6)
    assert "only admissible" in fit.summary()

    (number,) = np.flatnonzero(np.abs(fit.solutions["n"] + 6.881) < 1e-3)
    remote = fit.select(number)
    np.testing.assert_allclose(remote.params, [-6.881, 2.291], atol=1e-3)
    assert remote.converged
    assert "not admissible" in " ".join(remote.notes)
