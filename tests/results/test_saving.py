from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.replicate.archive import archive_of, read_archive
from tests.support.economy import MODELS, PANEL_MODELS, frame_for, panel_of
from tests.support.own_estimator import Mean

STORED = Path(__file__).parents[1] / "replicate/format2"


def round_trip(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    return jp.load(tmp_path / "fit.npz")


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::jaxprod.errors.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:At the estimate an input produces nothing")
def test_a_loaded_fit_is_the_same_fit_and_can_go_on(acf_fit, tmp_path):
    fit = acf_fit.select(1)
    loaded = round_trip(fit, tmp_path)
    assert (loaded.model, loaded.summary()) == (fit.model, fit.summary())
    for part in (
        lambda each: each.cov,
        lambda each: each.solutions,
        lambda each: each.select(0).tidy(),
        lambda each: each.productivity(residual=False).to_frame(),
        lambda each: each.select(0).bootstrap(20, cluster="industry").draws,
    ):
        pd.testing.assert_frame_equal(part(loaded), part(fit), check_exact=True)


@pytest.mark.costly
def test_a_method_keeps_its_own_results(tmp_path):
    gmm, iv = (PANEL_MODELS[name].fit(panel_of(frame_for(name))) for name in ("bb", "iv"))
    for fit, part in [
        (gmm, lambda each: each.residuals().to_frame()),
        (gmm, lambda each: each.long_run()),
        (gmm.unrestricted, lambda each: each.tests),
        (iv, lambda each: each.anderson_rubin()),
    ]:
        loaded = round_trip(fit, tmp_path)
        assert (loaded.model, loaded.summary()) == (fit.model, fit.summary())
        pd.testing.assert_frame_equal(part(loaded), part(fit), check_exact=True)


def test_fits_of_format_2_open_whole():
    """These files must never be regenerated: they stand for what users have stored."""
    gmm, iv = (jp.load(STORED / f"{name}.npz") for name in ("gmm", "iv"))
    earlier = {"steps": 1, "collapse": False, "centre": False, "recentre": False, "small": False}
    options = {"output": "y", "free": "l", "ar1": True, "lags": {"l": [2, 2]}}
    assert gmm.model == jp.ArellanoBond(**options, **earlier)
    assert [gmm.params["rho"], gmm.long_run().iloc[0, 0]] == pytest.approx([0.4346395, 0.6198893])
    assert gmm.tests.loc["hansen", "df"] == 6
    assert len(gmm.residuals()) == gmm.nobs == 120
    assert iv.anderson_rubin().iloc[0].tolist() == pytest.approx([0.8584985, 1.3245182])


@pytest.mark.parametrize(
    "index",
    [
        lambda f: f.index[::-1] // 2,
        lambda f: pd.Index("row " + f.index.astype(str), name="label"),
        lambda f: pd.MultiIndex.from_arrays([f["industry"], f["l"] > 2], names=["a", None]),
    ],
)
def test_the_panel_comes_back_whole(frame, tmp_path, index):
    frame = frame.assign(
        firm=frame["firm"].map("{:04d}".format),
        nullable=frame["industry"].astype("Int64").mask(frame["l"] > 2) + 2**60,
        size=pd.Categorical(np.where(frame["k"] > 3, "large", "small"), ["small", "large"], True),
        day=pd.Timestamp("2020-01-31"),
        zoned=pd.Timestamp("2020-01-31", tz="Europe/Madrid"),
        mixed=[(1, "a"), 2, "é", 0.5] * 250,
    ).set_axis(index(frame))
    loaded = round_trip(MODELS["ols"].fit(panel_of(frame)), tmp_path)
    pd.testing.assert_frame_equal(loaded.panel.frame, frame, check_exact=True)


def test_ones_own_estimator_loads_if_it_is_defined(ols_fit, tmp_path):
    fit = Mean(of=["y", "L.k"]).fit(ols_fit.panel)
    assert round_trip(fit, tmp_path).model == fit.model
    header, arrays = read_archive(tmp_path / "fit.npz")
    header["model"]["code"] = "of an earlier version"
    (tmp_path / "fit.npz").write_bytes(archive_of(header, arrays))
    with pytest.warns(jp.StoreWarning, match="Mean has been edited"):
        jp.load(tmp_path / "fit.npz")
    header["model"]["class"] = "Elsewhere"
    (tmp_path / "fit.npz").write_bytes(archive_of(header, arrays))
    with pytest.raises(jp.StoreError, match=r"'Elsewhere'\. Define or import it"):
        jp.load(tmp_path / "fit.npz")


def test_saving_replaces_a_fit_but_no_other_file(ols_fit, tmp_path):
    round_trip(round_trip(ols_fit, tmp_path), tmp_path)
    data = tmp_path / "data.csv"
    data.write_text("firm,year\n")
    with pytest.raises(jp.StoreError, match="exists and is not a saved fit"):
        ols_fit.save(data)
    assert data.read_text() == "firm,year\n"
    with pytest.raises(jp.StoreError, match="not written by jaxprod"):
        jp.load(data)
    with pytest.raises(jp.StoreError, match="nothing at"):
        jp.load(tmp_path / "absent")
