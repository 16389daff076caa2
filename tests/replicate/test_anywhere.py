"""The same results under any setting of JAX, in any process, and from data that another made."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxprod as jp
from jaxprod.data.files.fingerprint import Rounded
from jaxprod.replicate.keys import run_key
from tests.support.economy import MODELS, panel_of

DESIGN = jp.dgp.MarschakAndrews(firms=200)
SETTINGS = {
    "jax_threefry_partitionable": False,
    "jax_random_seed_offset": 3,
    "jax_default_prng_impl": "rbg",
}


@pytest.mark.slow
def test_no_setting_of_jax_changes_a_draw_or_a_panel(ols_fit):
    def numbers():
        return np.append(ols_fit.bootstrap(3, seed=5).draws, DESIGN.sample(5).frame["y"])

    usual, before = numbers(), {name: jax.config.values[name] for name in SETTINGS}
    try:
        for name, value in SETTINGS.items():
            jax.config.update(name, value)
        np.testing.assert_allclose(numbers(), usual, atol=1e-12)
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
def test_a_seed_gives_the_key_that_jax_makes_of_it(seed):
    assert run_key(np.int64(seed), 3) == jax.random.fold_in(jax.random.key(np.int64(seed)), 3)


def rounded_otherwise(values):
    places = np.random.default_rng(0).integers(-2, 4, len(values))
    return values + places * np.spacing(values)


@pytest.mark.parametrize("count", [10, 1_000_000])
def test_a_sketch_passes_rounding_and_no_single_change(count):
    values = np.random.default_rng(1).lognormal(5, 2, count)
    values[3] = np.nan
    sketch = Rounded.of(values).sketch()
    assert Rounded.of(rounded_otherwise(values)).agrees_with(sketch)
    smallest, swapped, filled = values.copy(), values.copy(), np.nan_to_num(values)
    smallest[np.nanargmin(values)] *= 1.0001
    swapped[[0, 1]] = values[[1, 0]]
    for other in (smallest, swapped, filled, values * (1 + 1e-12), values[:-1]):
        assert not Rounded.of(other).agrees_with(sketch)


@pytest.mark.costly
def test_a_store_accepts_columns_that_differ_by_rounding(frame, tmp_path):
    frame = frame.assign(part=frame["firm"] // 100, weight=1 + frame["firm"] / 300)
    other = frame.assign(**{name: rounded_otherwise(frame[name]) for name in ("y", "k")})
    other["weight"] = np.nextafter(frame["weight"], 9)

    def run(frame):
        model, panel = MODELS["ols"], panel_of(frame)
        model.fit(panel, by="part", store=tmp_path / "cells").bootstrap(3, store=tmp_path / "each")
        return model.fit(panel, sampling_weights="weight").bootstrap(3, store=tmp_path / "draws")

    np.testing.assert_array_equal(run(frame).draws, run(other).draws)
    other.loc[5, "k"] += 1e-9
    with pytest.raises(jp.StoreError, match=r"else: data\.column k is"):
        run(other)
    sketches = json.loads((tmp_path / "draws/manifest.json").read_text())["sketches"]
    assert len(json.dumps(sketches["data.column k"])) < 200


PROCESS = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 2)
address, number = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
from tests.support.economy import MODELS, panel_of, simulate
fit = MODELS["acf"].fit(panel_of(simulate()))
print(fit.bootstrap(5 + number, seed=number).draws.to_numpy().tolist())
"""


@pytest.mark.slow
def test_processes_that_jax_has_joined_each_use_their_own_devices(acf_fit):
    for _ in ("with an empty cache", "with a full one"):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        processes = [
            subprocess.Popen(
                [sys.executable, "-c", PROCESS, address, str(number)],
                cwd=Path(__file__).parents[2],
                stdout=subprocess.PIPE,
            )
            for number in range(2)
        ]
        printed = [process.communicate(timeout=900)[0] for process in processes]
        assert [process.returncode for process in processes] == [0, 0]
        for number, text in enumerate(printed):
            expected = acf_fit.bootstrap(5 + number, seed=number).draws
            np.testing.assert_allclose(json.loads(text.splitlines()[-1]), expected, atol=1e-9)
