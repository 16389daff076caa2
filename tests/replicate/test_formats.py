"""What format 3 stored means what it meant then, although defaults have changed since."""

import json
import shutil
import warnings
from dataclasses import fields

import numpy as np
import pytest

import jaxprod as jp
from jaxprod.cli.methods import built_in
from jaxprod.migration import stored_options
from jaxprod.replicate.archive import read_archive
from jaxprod.specification import chosen_options
from tests.support.format3 import DESIGN, FITS, FOLDER, STUDIED

FIGURES = json.loads((FOLDER / "figures.json").read_text())
QUICK = ("iv", "untidy", "share")
SHOWN = ["estimate", "std_error", "pvalue", "lower"]

pytestmark = pytest.mark.filterwarnings("ignore::jaxprod.errors.JaxprodWarning")


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_shows_the_same_and_survives_saving_again(name, tmp_path):
    jp.load(FOLDER / f"{name}.npz").save(tmp_path / "again")
    again = jp.load(tmp_path / "again")
    np.testing.assert_allclose(
        np.ravel(again.tidy(method="wald")[SHOWN]), FIGURES[name]["tidy"], rtol=1e-9
    )
    header = read_archive(tmp_path / "again")[0]
    assert header["jaxprod_format"] == 4
    assert list(header["model"]["options"]) == [each.name for each in fields(again.model)]


@pytest.mark.costly
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in FITS]
)
def test_a_saved_fit_goes_on_with_its_draws(name, tmp_path):
    shutil.copytree(FOLDER / f"{name}-draws", tmp_path / "draws")
    boot = jp.load(FOLDER / f"{name}.npz").bootstrap(3, store=tmp_path / "draws")
    np.testing.assert_allclose(np.ravel(boot.draws), FIGURES[name]["draws"], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "name",
    ["share", *(pytest.param(n, marks=pytest.mark.slow) for n in ("bb", "own-growth", "windows"))],
)
def test_a_store_of_earlier_defaults_names_the_options_with_which_it_goes_on(name, tmp_path):
    shutil.copytree(FOLDER / f"{name}-draws", tmp_path, dirs_exist_ok=True)
    model, panel, options = FITS[name]
    with pytest.raises(jp.StoreError, match=r"model.options.\w+ is \w+ there and \w+ here"):
        model.fit(panel(), **options).bootstrap(3, store=tmp_path)
    earlier = jp.load(FOLDER / f"{name}.npz").model
    boot = earlier.fit(panel(), **options).bootstrap(3, store=tmp_path)
    np.testing.assert_allclose(np.ravel(boot.draws), FIGURES[name]["draws"], rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_so_does_a_study(tmp_path):
    shutil.copytree(FOLDER / "study", tmp_path, dirs_exist_ok=True)
    with pytest.raises(jp.StoreError, match="collapse is False there"):
        jp.monte_carlo(DESIGN, STUDIED, 3, bootstrap="warp", store=tmp_path)
    earlier = {
        name: type(model)(**stored_options(type(model), chosen_options(model)))
        for name, model in STUDIED.items()
    }
    draws = jp.monte_carlo(DESIGN, earlier, 3, bootstrap="warp", store=tmp_path).draws
    found = draws[["estimate", "std_error", "boot_draw"]]
    np.testing.assert_allclose(np.ravel(found), FIGURES["study"], rtol=1e-6)


def test_a_store_of_format_4_takes_no_other_model_for_its_own(tmp_path):
    model, panel, _ = FITS["share"]
    options = {each.name: getattr(model, each.name) for each in fields(model)}
    jp.CostShare(**options | {"expected_noise": False}).fit(panel()).bootstrap(2, store=tmp_path)
    with pytest.raises(jp.StoreError, match="expected_noise is False there and True here"):
        model.fit(panel()).bootstrap(2, store=tmp_path)
    with warnings.catch_warnings(action="error"):  # which changes no draw
        small = jp.CostShare(**options | {"expected_noise": False, "small": True})
        assert len(small.fit(panel()).bootstrap(3, store=tmp_path).draws) == 3


@pytest.mark.parametrize(
    ("name", "productivity", "draws"),
    [
        # Years from 97 to 02, a firm named Total, "Food " beside "Food", a comparison in single
        # precision, controls="d1-d3" and absorb="a + b".
        ("habits", 97.0275042, 3.394706),
        ("groups", 83.149084, 8.59357),  # free="l + k", by those labels, with 201101 for a quarter
        ("fiscal", 188.8193596, 1.880356),  # pandas' quarters of a year that ends in March
    ],
)
@pytest.mark.costly
def test_a_saved_panel_and_its_variables_read_as_they_did(name, productivity, draws):
    """The sums are those that the release computed."""
    fit = jp.load(FOLDER / f"as-typed-{name}.npz")
    assert fit.productivity().sum() == pytest.approx(productivity)
    assert fit.bootstrap(2).draws.to_numpy().sum() == pytest.approx(draws)


def test_every_changed_default_has_its_migration():
    """The file has what format 3 meant by each option that it did not name."""
    classes = {f"estimators.{each.__name__}": each for each in built_in().values()}
    # With these, every option has an effect.
    named = {"log_share": ("s",), "instruments": ("z",), "robust": False, "system": False}
    named |= {"equations": "difference", "hac_lags": 1}  # None has always meant HAC beside those
    for name, meant in json.loads((FOLDER / "unnamed.json").read_text()).items():
        cls = classes.get(name) or getattr(jp.dgp, name.removeprefix("dgp."))
        options = json.loads(json.dumps(stored_options(cls, named)))
        idle = {*named, "selection", *(["residual_df"] if cls is jp.BlundellBond else [])}
        assert {n: options[n] for n in meant.keys() - idle} == {
            n: meant[n] for n in meant.keys() - idle
        }, name
