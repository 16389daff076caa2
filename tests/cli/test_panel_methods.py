import json

import pytest

import jaxprod as jp
from jaxprod.cli.main import main
from jaxprod.cli.methods import built_in
from tests.support.economy import PANEL_MODELS, frame_for, panel_of


def estimate(tmp_path, capsys, frame, flags):
    frame.to_csv(tmp_path / "data.csv", index=False)
    status = main(["estimate", str(tmp_path / "data.csv"), "--firm", "firm", *flags.split()])
    return status, *capsys.readouterr()


def test_every_estimator_has_a_name():
    assert set(built_in()) >= {
        *("fe", "re", "fd", "cochrane-orcutt", "bias-corrected"),
        *("gmm", "ab", "bb", "quasi-differenced", "iv", "rts"),
        *("wooldridge", "gnr", "cost-share", "dj", "knowledge-capital"),
        *("klette-griliches", "de-loecker"),
    }


def test_system_gmm_with_its_tests_and_a_bootstrap(tmp_path, capsys):
    flags = (
        "--method bb --time year --output y --free l --state k --controls c --time-effects --ar1 "
        "--no-collapse --no-centre --lags 2:3 --draws 8 --format json"
    )
    status, out, _ = estimate(tmp_path, capsys, frame_for("bb"), flags)
    result, fit = json.loads(out), PANEL_MODELS["bb"].fit(panel_of(frame_for("bb")))
    assert status == 0
    assert result["params"] == pytest.approx(fit.params.to_dict())
    assert result["unrestricted"]["std_errors"] == pytest.approx(
        fit.unrestricted.std_errors.to_dict()
    )
    assert result["tests"]["ar2"]["df"] is None
    assert result["statistics"] == fit.statistics
    assert result["draws"] == {"converged": 8}


def test_instrument_groups_add_up_over_repeated_flags(tmp_path, capsys, monkeypatch):
    def stop(model, panel):
        raise jp.OptionError(" and ".join(group.label for group in model.gmm))

    monkeypatch.setattr(jp.DynamicGMM, "fit", stop)
    flags = (
        "--method gmm --time year --output y --regressors L.y l --gmm y=2: l=2:4:difference "
        "--gmm l=1:1:level:collapse"
    )
    status, _, err = estimate(tmp_path, capsys, frame_for("bb"), flags)
    assert status == 2
    assert "gmm(y, 2:) and gmm(l, 2:4 difference) and gmm(l, 1:1 level collapse)" in err


@pytest.mark.slow
def test_one_time_series(tmp_path, capsys):
    flags = (
        "--method rts --time time --output y --input x --instruments z1 z2 z3 z4 --estimator liml"
    )
    frame = jp.dgp.NoisyGrowth(periods=60).sample().frame
    assert "HAC s.e." in estimate(tmp_path, capsys, frame, flags + " --format latex")[1]
    out = estimate(tmp_path, capsys, frame, flags + " --draws 5 --block-length 30")[1]
    assert "moving blocks of 30" in out
