"""Whatever text a parser is given, it gives a result or our own error."""

import json
import warnings
from contextlib import suppress
from dataclasses import fields

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxprod as jp
from jaxprod.cli.methods import built_in
from jaxprod.cli.study_file import DESIGNS, read_study

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=400)
PANEL = jp.Panel(
    pd.DataFrame({"firm": [1, 1, 1], "t": [1, 2, 4], "x": [1.0, 0, -2], "L.x": 1, 7: "a"}),
    firm="firm",
    time="t",
)


def made_of(*pieces, most=30):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=most).map("".join)


@pytest.mark.costly
@seeded
@given(
    st.text()
    | made_of("L.", "l0.", "L999999.", "D.", "log(", "ln (", ")", "x", "X", "7", " ", most=8)
)
def test_expressions(text):
    with suppress(jp.JaxprodError):
        assert len(PANEL.variable(text)) == 3


@seeded
@given(st.lists(st.sampled_from(["L.{}", "L2.{}", "D.{}", "log({})", " {} "]), max_size=20))
def test_every_nesting_within_the_limit_is_an_expression(operations):
    text = "x"
    for operation in operations:
        text = operation.format(text)
    assert not PANEL.variable(text).abs().eq(float("inf")).any()


@pytest.mark.slow
@seeded
@given(
    st.lists(
        made_of("2001", "-", "/", "12", "31", "Q", "m", "1", "dec", " ", "e", most=5), max_size=3
    )
)
def test_times(times):
    with (
        suppress(jp.JaxprodError),
        warnings.catch_warnings(action="ignore", category=jp.DataWarning),
    ):
        assert repr(jp.Panel(pd.DataFrame({"firm": 1, "t": times}), firm="firm", time="t"))


WORDS = st.sampled_from(["y", "l", "k", "m", "L.y", "iterated", "kernel", "", "level", "collapse"])
VALUES = st.recursive(
    st.integers(-2, 5) | st.integers() | st.floats() | st.booleans() | WORDS | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


@st.composite
def tables(draw, classes, key):
    """A valid table, with any values in an option or two."""
    name = draw(st.sampled_from(sorted(classes)))
    options = {each.name: each.metadata.get("role", (0,))[0] for each in fields(classes[name])}
    valid = {role: [f"{role}{n}" for n in range(count)] for role, count in options.items() if count}
    valid |= {role: role for role in ("free", "state") if role in options}
    return (
        {key: name}
        | valid
        | draw(st.dictionaries(st.sampled_from(sorted(options)), VALUES, max_size=2))
    )


STUDIES = st.tuples(tables(DESIGNS, "name"), st.just({"method": "ols", "output": "y", "free": "l"}))
STUDIES |= st.tuples(st.just({"name": "ACF2015"}), tables(built_in(), "method"))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("any") / "study.toml"


@pytest.mark.slow
@settings(seeded, max_examples=1500)
@given(
    text=STUDIES.map(lambda pair: f"design = {toml(pair[0])}\nestimators.a = {toml(pair[1])}")
    | made_of(
        "design", "estimators", "name", "method", "=", "[", "]", "{", "}", '"', "\n", ".", "1"
    )
    | st.sampled_from(["a = " + "[" * 9999, "seed = " + "9" * 9999, 'design.name = ":"'])
)
def test_study_files(path, text):
    path.write_text(text, encoding="utf-8")
    with suppress(jp.JaxprodError):
        arguments = read_study(str(path))
        assert isinstance(arguments["design"], jp.dgp.Simulator)
        assert isinstance(hash(arguments["estimators"]["a"]), int)
