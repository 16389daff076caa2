"""The compiler's counts that docs/scaling.md gives. `make test-gpu` prints them."""

import re
from collections import Counter
from functools import partial

import jax
import numpy as np
import pytest

import jaxprod as jp
from jaxprod.compiling import cache
from jaxprod.engine import drawing, programs
from jaxprod.engine.solving import padded, rows_for, solve_data
from jaxprod.numerics import backend
from jaxprod.replicate.batches import compile_ahead
from tests.gpu.test_compiled import text_of
from tests.support.reference import reference_file

CHILE = {"output": "y", "free": ["skilled", "unskilled"], "state": "k", "proxy": "m"}


def counts(text):
    """A launch is one run of a kernel. A loop of unknown length, such as Newton's, counts once."""
    bodies = dict(
        re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*{\n(.*?)^}", text, re.MULTILINE | re.DOTALL)
    )
    found = Counter()

    def visit(name, times):
        for line in bodies[name].splitlines():
            kind = re.search(r" (fusion|custom-call|copy|while|call|conditional)\(", line)
            if kind and kind[1] in ("fusion", "custom-call", "copy"):
                found.update({kind[1]: 1, "launches": times})
            elif kind:
                found["loops"] += kind[1] == "while"
                steps = re.search(r'known_trip_count":{"n":"(\d+)"', line)
                for inner in re.findall(r"%([\w.-]+)", line):
                    if inner in bodies and (name, inner) not in seen:
                        seen.add((name, inner))
                        visit(inner, times * int(steps[1] if steps else 1))

    seen = set()
    visit(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1], 1)
    return found


@pytest.mark.parametrize(
    ("options", "most_launches", "most_gigabytes"),
    [({}, 350, 0.25), ({"technology": "translog", "degree": 2}, 300, 0.4)],
    ids=["cobb-douglas", "translog"],
)
def test_a_batch_of_acf_draws_stays_small(gpu, capsys, options, most_launches, most_gigabytes):
    model = jp.ACF(**CHILE, **options)
    panel = jp.read_panel(reference_file("chile.csv"), firm="plant", time="year")
    sample = padded(model, rows_for(model, panel).sample)

    def shapes(function, static, *arguments):
        return jax.eval_shape(partial(function, static), *arguments)

    with cache.scope(), backend.tracing_for(gpu):
        solved = solve_data(model, sample, shapes(programs.prepare, model, sample), run=shapes)
        work = drawing._work(model, sample, solved.inference.estimate.solution, np.asarray, shapes)
        compiled = [each.program for each in compile_ahead(work, [gpu], 4096) if each]
    found = sum((counts(text_of(each)) for each in compiled), Counter())
    gigabytes = max(each.needs.scratch_bytes for each in compiled) / 1e9
    with capsys.disabled():
        print(f"\n{options}: {dict(found)}, {gigabytes:.2f} GB of scratch memory")
    assert 0 < found["launches"] <= most_launches
    assert gigabytes <= most_gigabytes
