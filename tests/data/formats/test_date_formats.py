"""Dates that only a display format tells from numbers."""

from datetime import date

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.unparser import unparse_file

from tests.support.accounts import accounts, assert_clean, read

SAS, SAS_SECONDS, SPSS = (
    (date(1960, 1, 1), 1),
    (date(1960, 1, 1), 86400),
    (date(1582, 10, 14), 86400),
)
FIRST = {"YS": 2001, "QS": "2001Q1", "MS": "2001-01", "7D": "2001-01-01"}
SHOWN = [
    ("YYQ6.", "QS", SAS),
    ("YYQR8.", "QS", SAS),
    ("MONYY7.", "MS", SAS),
    ("YYMMN6.", "MS", SAS),
    ("WEEKV7.", "7D", SAS),
    ("YEAR4.", "YS", SAS),
    ("DATE9.", "YS", SAS),
    ("DTYYQC6.", "QS", SAS_SECONDS),
    ("DTDATE9.", "MS", SAS_SECONDS),
    ("QYR8", "QS", SPSS),
    ("MOYR8", "MS", SPSS),
    ("WKYR10", "7D", SPSS),
]


def stored(frequency, calendar):
    origin, per_day = calendar
    days = [
        (each.date() - origin).days for each in pd.date_range("2001", periods=6, freq=frequency)
    ]
    return accounts().assign(year=lambda f: 1.0 * per_day * np.array(days)[f["year"] - 2000])


def assert_dated(panel, frequency):
    assert_clean(panel)
    assert f"from {FIRST[frequency]} to" in repr(panel)


@pytest.mark.parametrize(("shown", "frequency", "calendar"), SHOWN)
def test_sas_and_spss(tmp_path, shown, frequency, calendar):
    for suffix in ("sav", "por") if calendar is SPSS else ("xport", "sas7bdat"):
        path = tmp_path / f"a.{suffix.replace('xport', 'xpt')}"
        write = getattr(pyreadstat, f"write_{suffix}")
        write(stored(frequency, calendar), path, variable_format={"year": shown})
        assert_dated(read(path), frequency)
        assert read(path, frequency="count").variable("year").min() > 10_000


def test_a_plain_year_with_the_format_of_years_stays_a_year(tmp_path):
    pyreadstat.write_xport(accounts(), tmp_path / "a.xpt", variable_format={"year": "YEAR4."})
    assert "from 2000 to 2005" in repr(read(tmp_path / "a.xpt"))


def write_as_haven(frame, path, **attributes):
    """Give the second column R attributes. Each is text, or a dict for a named vector."""
    data = convert_python_to_r_data(frame)

    def give(target, name, value):
        pair = convert_python_to_r_object(pd.Categorical(["a"])).attributes
        pair.tag.value = convert_python_to_r_object(np.array([name])).value[0]
        pair.value = value, target.attributes or pair.value[1].value[1]
        target.attributes, target.info.attributes = pair, True

    for name, value in attributes.items():
        own = convert_python_to_r_object(
            np.array([*value.values()] if name == "labels" else [value])
        )
        if name == "labels":
            give(own, "names", convert_python_to_r_object(np.array([*value])))
        give(data.object.value[1], name.replace("_", "."), own)
    unparse_file(path, data, file_type="rds")


@pytest.mark.parametrize(
    ("attribute", "frequency", "calendar"),
    [
        ({"format_sas": "YYQ6"}, "QS", SAS),
        ({"format_spss": "MOYR8"}, "MS", SPSS),
        ({"format_stata": "%td"}, "YS", SAS),
    ],
)
def test_the_formats_that_haven_keeps(tmp_path, attribute, frequency, calendar):
    write_as_haven(stored(frequency, calendar), tmp_path / "a.rds", **attribute)
    assert_dated(read(tmp_path / "a.rds"), frequency)


def test_the_labels_that_haven_keeps(tmp_path):
    frame = pd.DataFrame({"firm": 1.0, "year": [1.0, 2, 3], "x": [5.0, 6, 7]})
    write_as_haven(frame, tmp_path / "a.rds", labels={"2001": 1.0, "2002": 2.0, "2005": 3.0})
    np.testing.assert_array_equal(read(tmp_path / "a.rds").variable("L.x"), [np.nan, 5, np.nan])
