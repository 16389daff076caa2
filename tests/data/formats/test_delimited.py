import bz2
import gzip
import lzma
import re
import zipfile

import numpy as np
import pyarrow
import pytest

import jaxprod as jp
from tests.support.accounts import accounts, assert_clean, grouped, read


def csv(frame=None, **options):
    return (accounts() if frame is None else frame).to_csv(index=False, **options)


def with_lines(change, **options):
    return "\n".join(change(csv(**options).splitlines())) + "\n"


@pytest.fixture
def write(tmp_path):
    def write(content, name="panel.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


FORMS = {
    "plain": csv,
    "semicolons": lambda: csv(sep=";"),
    "tabs": lambda: csv(sep="\t"),
    "bars": lambda: csv(sep="|"),
    "aligned with spaces": lambda: accounts().to_string(index=False, na_rep="."),
    "Excel's separator line": lambda: "sep=;\n" + csv(sep=";"),
    "all quoted": lambda: csv(quoting=1),
    "decimal commas": lambda: csv(sep=";", decimal=","),
    "quoted decimal commas": lambda: csv(decimal=","),
    "English thousands": lambda: csv(grouped(accounts(), ",", ".")),
    "German thousands": lambda: csv(grouped(accounts(), ".", ","), sep=";"),
    "German thousands between commas": lambda: csv(grouped(accounts(), ".", ",")),
    "French thousands": lambda: csv(grouped(accounts(), "\u202f", ","), sep=";"),
    "Swiss thousands": lambda: csv(grouped(accounts(), "'", "."), sep="\t"),
    "typeset minus": lambda: csv().replace("-", "\u2212"),
    "negatives in brackets": lambda: csv(
        accounts().assign(y=lambda f: [f"({-y})" if y < 0 else y for y in f["y"]])
    ),
    "trailing minus": lambda: re.sub(r"-([0-9.]+)", r"\1-", csv()),
    "UTF-8 mark": lambda: csv().encode("utf-8-sig"),
    "UTF-16": lambda: csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda: csv().encode("utf-16-be"),
    "UTF-32": lambda: csv().encode("utf-32"),
    "Windows line ends": lambda: csv(lineterminator="\r\n"),
    "old Mac line ends": lambda: csv(lineterminator="\r"),
    "doubled line ends": lambda: csv(lineterminator="\r\r\n"),
    "no last line end": lambda: csv().rstrip(),
    "title": lambda: 'Plants, by "firm, year\nin 2010 prices\n\n' + csv(),
    "padded title and note": lambda: "Plants;;;;\n;;;;\n" + csv(sep=";") + ";;;;\nSource: x;;;;\n",
    "note with a year": lambda: (
        csv() + "\nSource: Orbis, 2020\n(c) all, rights, are, kept, by, us\n"
    ),
    "empty rows": lambda: with_lines(lambda rows: [*rows[:9], "", "  ", ",,,,", *rows[9:], ""]),
    "row of units": lambda: with_lines(lambda rows: [rows[0], "id,t,log,heads,EUR", *rows[1:]]),
    "row of totals": lambda: csv() + "Total,,1,2,3\n",
    "separator after each row": lambda: with_lines(lambda r: [r[0], *(x + "," for x in r[1:])]),
    "spaces around cells": lambda: csv().replace(",", " , "),
    "names in another case": lambda: (
        " Firm,YEAR ,Y,\u00a0Workers,Assets"
        + csv(header=False).rjust(len(csv(header=False)) + 1, "\n")
    ),
    "a cell of two lines": lambda: csv(accounts().assign(address="1 High St,\nLeeds")),
    "pandas' index": lambda: accounts().to_csv(),
    **{
        f"missing as {marker}": lambda marker=marker: csv(na_rep=marker)
        for marker in (".", ".a", "NA", "n.a.", "N.A.", "#N/A", " .. ", ":")
    },
    "missing among decimal commas": lambda: csv(sep=";", decimal=",", na_rep="n.a."),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_estimates(write, form):
    path = write(FORMS[form]())
    assert_clean(read(path))
    assert_clean(read(path, columns=["y", "log(workers)", "L.assets"]))


def test_what_is_skipped_is_named(write):
    panel = read(write("Plants\n" + csv() + "Source: a census\n"))
    assert panel.notes == [
        "Skipped above the header: 'Plants'.",
        "Skipped below the table: 'Source: a census'.",
    ]
    assert len(panel) == len(accounts())


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "Société"), ("cp1251", "Завод Ѓ")])
def test_a_legacy_code_page_is_read_with_a_warning_or_as_given(write, encoding, word):
    path = write(
        csv(accounts().assign(firm=lambda f: f["firm"].map(f"{word} {{}}".format))).encode(encoding)
    )
    with pytest.warns(jp.DataWarning, match="encoding="):
        guessed = read(path)
    assert_clean(guessed)
    assert read(path, encoding=encoding).firms[0] == f"{word} 1"


def zipped(content, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/plants.csv", content)
        archive.writestr("__MACOSX/._plants.csv", "x")
        archive.writestr("README.txt", "x")
    return path


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
}


@pytest.mark.parametrize("suffix", [*PACKERS, "zip"])
def test_compressed_files(write, tmp_path, suffix):
    content = csv(sep=";", decimal=",").encode("utf-16")
    if suffix == "zip":
        assert_clean(read(zipped(content, tmp_path / "a.zip")))
    else:
        assert_clean(read(write(PACKERS[suffix](content), f"a.csv.{suffix}")))
        with pytest.raises(jp.DataError, match="Cannot read"):
            read(write(PACKERS[suffix](content)[:-40], f"cut.csv.{suffix}"))


def test_what_unpacks_beyond_the_limit_is_refused(write, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxprod.data.files.formats.compression._SMALL_BYTES", 10**6)
    content = b"firm,year\n" + b"\n" * 10**7
    workbook = write(zipped(content, tmp_path / "a.zip").read_bytes(), "a.xlsx")
    for path in (write(gzip.compress(content), "a.csv.gz"), tmp_path / "a.zip", workbook):
        with pytest.raises(jp.DataError, match="500 times a file's own size"):
            read(path)


@pytest.mark.parametrize(
    ("code", "missing"),
    [("-1000", -1000), ("-1000,0", [-9, "-1000"]), ("c", "c"), ("-", {"Y": ["-"]})],
)
def test_codes_for_missing_values(write, code, missing):
    assert_clean(read(write(csv(sep=";", decimal=",", na_rep=code)), missing=missing))


@pytest.mark.parametrize(
    "ids", [["007", "7"], ["1e1", "10"], ["12345678901234567890", "12345678901234567891"]]
)
def test_ids_that_look_alike_stay_apart(write, ids):
    panel = read(write(f"year, firm \n1,{ids[0]}\n1,{ids[1]}\n2,\n"))
    assert sorted(panel.firms) == sorted(ids)


def test_ids_that_differ_only_in_their_spaces_are_one(write):
    assert list(read(write("firm,year\nA 1,2001\nA\xa01,2002\nA 2,2001\n")).firms) == ["A 1", "A 2"]


def test_ids_that_a_spreadsheet_has_rounded_get_a_warning(write):
    with pytest.warns(jp.DataWarning, match="rounded.*1.23457E"):
        read(write("firm,year\n1.23457E+11,2001\n1.23457E+11,2002\n"))


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("firm;year;x\n1;1;1.200\n1;2;987\n", [1.2, 987], [1200, 987]),
        ("firm;year;x\n1;1;1,200\n1;2;2,500\n", [1200, 2500], [1.2, 2.5]),
        ('firm,year,x\n1,1,"1,200"\n1,2,987\n', [1200, 987], [1.2, 987]),
        # An industry code is no proof of a decimal point.
        ("firm;year;x;nace\n1;1;1.200;10.1\n1;2;987;10.1\n", [1.2, 987], [1200, 987]),
    ],
)
def test_an_ambiguous_mark_needs_the_option(write, text, point, comma):
    with pytest.raises(jp.DataError, match=r"'x'.*'1[.,]200'.*decimal="):
        read(write(text)).variable("x")
    for decimal, expected in ((".", point), (",", comma)):
        np.testing.assert_array_equal(read(write(text), decimal=decimal).variable("x"), expected)


def test_between_commas_a_point_is_decimal(write):
    panel = read(write('firm,year,x,name\n1,1,1.200,"A, B"\n1,2,987,C\n'))
    np.testing.assert_array_equal(panel.variable("x"), [1.2, 987])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("firm,year,x\n1,2,3,5\n1,3,4,5\n", "more fields.*line 2, 3"),
        ("Title\nfirm,year,x\n1,2,3\n1,3,4,5\n1,4,5\n", "more fields.*line 4\\."),
        ("firm,year,x,z\n1,2,3,5,\n1,3,4,5\n", "more fields.*line 2\\."),
        ('firm,year,x\n"A,1,2\nB,1,2\n"C,1,2\n', "quote that opens in line 2"),
        ("firm,year,x,x\n1,2,3,4\n", "2 columns are named 'x'"),
        ("firm;year;x\n1;1;1,5\n1;2;c\n", r"row 1 \(firm 1: 'c'\)\. .*missing='c'"),
        ("firm;year;x\n1;1;1,5\n1;2;2.5\n", "'1,5'"),
        ("firm,year,x\n1,1,5%\n", "'5%'"),
        ("firm:year:x\n1:2:3\n", "separator="),
        ("Plants of 2001\nfirms;year;x\n1;2;3\n", "no column 'firm'. Did you mean 'firms'"),
        ("firm,year,x\n", "No row has both"),
        ("", "empty"),
        ("\0\1\2firm,year,x\n1,2,3\n", "not text"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(write, text, message):
    with pytest.raises(jp.DataError, match=message):
        read(write(text)).variable("x")


def test_a_row_that_is_cut_short_gets_a_warning(write):
    with pytest.warns(jp.DataWarning, match="fewer fields.*line 3"):
        assert len(read(write("firm,year,x,z\n1,1,2.55,3\n1,2,2.5"))) == 2


def test_a_separator_of_the_users_own(write):
    assert_clean(read(write(csv(sep="~")), separator="~"))
