import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.data.checks.doubts import doubts_about
from tests.support.accounts import MODEL, accounts
from tests.support.economy import panel_of
from tests.support.reference import reference_file

RNG = np.random.default_rng(0)
LOGS, AMOUNTS = RNG.normal(5, 2, 2000), RNG.lognormal(8, 2, 2000)


def doubts(values, logs=False):
    frame = pd.DataFrame({"firm": range(len(values)), "year": 1, "x": values})
    return " ".join(doubts_about(jp.Panel(frame, firm="firm", time="year"), ["x"], ["x"] * logs))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (LOGS, [-1000]),
        (LOGS, [-999, -998]),
        (LOGS, [9999]),
        (LOGS.astype("float32"), [-99.9]),
        (AMOUNTS, [-9]),
        (AMOUNTS.round(), [-1]),
        (AMOUNTS, [99999] * 5),
        (LOGS > 5, [99]),
    ],
)
def test_a_code_is_noticed(values, codes):
    assert not doubts(values)
    message = doubts(np.append(values, np.array(codes, np.result_type(values, "float32"))))
    assert f"missing={sorted(set(codes))}" in message
    assert "firm 2000 in 1" in message


@pytest.mark.parametrize(
    "values",
    [np.sign(LOGS - 5), LOGS.round(), np.arange(2000), np.append(LOGS, 9), (AMOUNTS - 3e3).round()],
)
def test_ordinary_values_are_no_codes(values):
    assert not doubts(values)


def test_levels_are_told_from_logs():
    employment = RNG.lognormal(0, 1.2, 2000)  # in thousands
    for levels in (AMOUNTS, employment[employment < 45], AMOUNTS / AMOUNTS.max(), 100 + LOGS):
        assert "write 'log(x)'" in doubts(levels, logs=True)
    counts = np.log(RNG.zipf(2, 2000))
    for logs in (LOGS, LOGS + 25, RNG.exponential(1, 2000), counts):
        assert not doubts(logs, logs=True)
    assert "should be in logs" not in doubts(np.log1p(AMOUNTS * (LOGS > 6)), logs=True)


def test_the_reference_panels_raise_no_doubt():
    chile = jp.read_panel(reference_file("chile.csv"), firm="plant", time="year")
    assert not doubts_about(chile, chile.frame, ["y", "skilled", "unskilled", "k", "m", "inv"])
    firms = jp.read_panel(reference_file("abdata.dta"), firm="id", time="year")
    assert not doubts_about(firms, ["emp", "cap", "wage"], ["n", "w", "k", "ys"])
    assert len(doubts_about(firms, [], ["emp", "cap", "indoutpt"])) == 3


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::jaxprod.errors.IdentificationWarning")
def test_a_fit_warns_and_its_summary_repeats_it():
    panel = jp.Panel(accounts().fillna(-1000), firm="firm", time="year")
    with pytest.raises(jp.DataError, match=r"'y' seems to hold -1000.*missing=\[-1000\]"):
        MODEL.fit(panel)
    assert "missing=[-1000]" in " ".join(jp.describe(panel, persistence=False).notes)
    panel = jp.Panel(accounts(), firm="firm", time="year")
    with pytest.warns(jp.DataWarning, match="'workers' should be in logs"):
        fit = jp.OLS(output="y", free="workers", controls="assets").fit(panel)
    assert "'workers' should be in logs" in fit.notes[0]


@pytest.mark.parametrize(
    ("options", "by"),
    [({"controls": "i.region"}, None), ({"controls": "i.region"}, "half"), ({}, "region")],
)
@pytest.mark.parametrize("spelling", ["South", "south."])
def test_a_label_that_is_spelt_in_two_ways_is_a_warning(frame, options, by, spelling):
    region = np.array(["north", "south", "north", "south", spelling])[frame["firm"] % 5]
    panel = panel_of(frame.assign(region=region, half=frame["firm"] < 100))
    with pytest.warns(jp.DataWarning, match=r"'region' has labels that differ .* for .*firm 4 "):
        jp.OLS(output="y", free="l", state="k", **options).fit(panel, by=by)
