import errno
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxprod as jp
from jaxprod.replicate.job import Job
from jaxprod.specification import describe
from tests.support.economy import ALL_MODELS, MODELS, panel_of
from tests.support.released import released

DESIGN = jp.dgp.MarschakAndrews(firms=200)
OLS = jp.OLS(output="y", free="l")
STORED = Path(__file__).parent / "format1"
# The stored files name the libraries of their day.
pytestmark = pytest.mark.filterwarnings("ignore:.* was begun with other library versions")


def study(store, replications=25, **options):
    arguments = {"design": DESIGN, "estimators": {"ols": OLS}, "grid": {"wage_sd": [0.1, 0.5]}}
    return jp.monte_carlo(
        **arguments | options, replications=replications, store=store, chunk_size=10
    )


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the runs that were really done."""
    numbers, run = [], Job.run

    def recording(job, wanted, *rest):
        numbers.extend(wanted.tolist())
        return run(job, wanted, *rest)

    monkeypatch.setattr(Job, "run", recording)
    return numbers


def test_running_again_resumes_and_asking_for_more_extends(tmp_path, computed):
    expected = study(None, 42).draws
    first = study(tmp_path)
    computed.clear()
    pd.testing.assert_frame_equal(study(tmp_path).draws, first.draws, check_exact=True)
    assert study(tmp_path, 13).finished == 26
    assert not computed
    pd.testing.assert_frame_equal(study(tmp_path, 42).draws, expected, check_exact=True)
    assert computed == 2 * list(range(25, 42))
    pd.testing.assert_frame_equal(jp.load(tmp_path).summary(), study(None, 42).summary())


@pytest.mark.costly
def test_shards_share_the_work_and_report_what_is_done(tmp_path, computed):
    assert [study(tmp_path, shard=(i, 3)).finished for i in (1, 2, 3)] == [20, 30, 50]
    assert sorted(computed) == sorted(2 * list(range(25)))
    assert study(tmp_path / "idle", 5, shard=(7, 9)).summary()["replications"].sum() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"design": replace(DESIGN, firms=50)}, "design.options.firms is 200 there and 50 here"),
        ({"estimators": {"ols": replace(OLS, controls="w")}}, "estimators.ols.options.controls"),
        ({"grid": {"wage_sd": [0.5, 0.1]}}, "grid is"),
        ({"bootstrap": "warp"}, "bootstrap is None there and 'warp' here"),
    ],
)
def test_a_store_made_for_another_study_is_refused(tmp_path, options, message):
    study(tmp_path, 1)
    with pytest.raises(jp.StoreError, match=message):
        study(tmp_path, **options)


@pytest.mark.costly
def test_editing_ones_own_simulator_is_noticed(tmp_path):
    def first_version():
        class Own(jp.dgp.MarschakAndrews):
            def simulate(self, key, solution):
                return super().simulate(key, solution)

        return Own(firms=200)

    class Own(jp.dgp.MarschakAndrews):
        def simulate(self, key, solution):
            return super().simulate(key, solution) | {"y": np.zeros((200, 1))}

    study(tmp_path, 1, design=first_version())
    with pytest.raises(jp.StoreError, match=r"design\.code is"):
        study(tmp_path, design=Own(firms=200))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.costly
@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda path: path.write_bytes(path.read_bytes()[:-30]),
        lambda path: path.write_bytes(b""),
        lambda path: shutil.copy(path.with_name("0000-0000000000.npz"), path),
    ],
    ids=["bit", "cut", "empty", "swapped"],
)
def test_a_damaged_chunk_is_found_and_computed_again(tmp_path, computed, damage):
    expected = study(tmp_path).draws
    damage(tmp_path / "chunks/0001-0000000010.npz")
    computed.clear()
    with pytest.warns(jp.StoreWarning, match="0001-0000000010.npz is damaged"):
        pd.testing.assert_frame_equal(study(tmp_path).draws, expected, check_exact=True)
    assert computed == list(range(10, 20))
    assert jp.load(tmp_path).finished == 50


def test_a_full_disk_is_a_clear_error_and_leaves_the_store_whole(tmp_path, monkeypatch):
    def full(descriptor):
        if len(list(tmp_path.glob("chunks/*.npz"))) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(jp.StoreError, match=r"No space left on device.*intact"):
            study(tmp_path)
    assert not list(tmp_path.rglob("*.tmp"))
    assert jp.load(tmp_path).finished == 20
    pd.testing.assert_frame_equal(study(tmp_path).draws, study(None).draws)


def test_other_folders_formats_and_versions(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(jp.StoreError, match=r"other files \(thesis.tex\)"):
        study(tmp_path)
    with pytest.raises(jp.StoreError, match="not a store"):
        jp.load(tmp_path)

    study(tmp_path / "s", 1)
    path = tmp_path / "s/manifest.json"
    manifest = json.loads(path.read_text())
    path.write_text(json.dumps(manifest | {"versions": manifest["versions"] | {"jax": "0.1"}}))
    with pytest.warns(jp.StoreWarning, match="jax is '0.1' there"):
        study(tmp_path / "s", 1)
    for text, message in [
        (json.dumps(manifest | {"jaxprod_format": 99}), "Upgrade"),
        ("{", "damaged"),
    ]:
        path.write_text(text)
        with pytest.raises(jp.StoreError, match=message):
            study(tmp_path / "s", 1)


@pytest.mark.costly
def test_a_stored_bootstrap_extends_and_belongs_to_its_data(tmp_path, frame, ols_fit, computed):
    expected = ols_fit.bootstrap(5000)
    ols_fit.bootstrap(100, store=tmp_path)
    computed.clear()
    shuffled = MODELS["ols"].fit(panel_of(frame.sample(frac=1, random_state=0).assign(other=1)))
    for boot in (shuffled.bootstrap(5000, store=tmp_path), jp.load(tmp_path)):
        np.testing.assert_allclose(boot.draws, expected.draws, atol=1e-12)
        assert boot.summary(method="bca") == expected.summary(method="bca")
    assert computed == list(range(100, 5000))

    frame.loc[5, "k"] += 1e-9
    for run, message in [
        (lambda: MODELS["ols"].fit(panel_of(frame)).bootstrap(store=tmp_path), "data.column k is"),
        (lambda: ols_fit.bootstrap(cluster="industry", store=tmp_path), "clusters is"),
        (lambda: ols_fit.bootstrap(weights=np.ones((2, 200)), store=tmp_path), "weights is"),
        (lambda: study(tmp_path), "kind is 'bootstrap' there"),
    ]:
        with pytest.raises(jp.StoreError, match=message):
            run()
    (tmp_path / "chunks/0000-0000000000.npz").unlink()
    partial = jp.load(tmp_path)
    assert partial.draws.index[0] == 4096
    assert "unfinished, of 5,000 requested" in partial.summary()


@pytest.mark.filterwarnings("ignore::jaxprod.errors.StoreWarning")
def test_files_of_format_1_open_and_continue(tmp_path, computed):
    """These files must never be regenerated: they stand for what users have stored."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    pd.testing.assert_frame_equal(jp.load(tmp_path / "study").draws, study(None, 3).draws)
    fit = jp.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(fit.tidy(), replace(OLS, small=False).fit(fit.panel).tidy())
    computed.clear()
    study(tmp_path / "study", 4)
    fit.bootstrap(6, store=tmp_path / "bootstrap")
    assert computed == [3, 3, 5]
    pd.testing.assert_frame_equal(jp.load(tmp_path / "bootstrap").draws, fit.bootstrap(6).draws)


def test_draws_that_were_begun_before_the_screens_open_and_take_no_more(tmp_path):
    """The release took two draws of Levinsohn-Petrin. Never regenerate these files either."""
    shutil.copytree(STORED.with_name("format2") / "lp-draws", tmp_path, dirs_exist_ok=True)
    np.testing.assert_allclose(np.ravel(jp.load(tmp_path).draws), released()["lp"]["draws"][:4])
    with pytest.raises(jp.StoreError, match=r"rule that is gone: .* most persistent"):
        jp.load(STORED.with_name("format2") / "lp.npz").bootstrap(4, seed=1, store=tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.IdentificationWarning")
def test_a_fit_from_before_the_screens_keeps_its_solutions_in_their_order(tmp_path):
    """On this panel the screens choose another. The figures are the release's."""
    shutil.copytree(STORED.with_name("format2"), tmp_path, dirs_exist_ok=True)
    model = jp.ACF(output="y", free="l", state="k", proxy="m", degree=1, markov_degree=1)
    fit = jp.load(tmp_path / "acf.npz")
    assert fit.model == model
    assert fit.select(0).params["l"] == pytest.approx(52.62, abs=0.01)
    stored = jp.load(tmp_path / "acf-draws").draws
    pd.testing.assert_frame_equal(fit.bootstrap(2, seed=1).draws, stored, rtol=1e-6)
    draws = jp.load(tmp_path / "acf-study").draws
    assert draws["estimate"][::2].tolist() == pytest.approx([52.62, 47.46], abs=0.01)
    design = jp.dgp.ACF2015(firms=100, periods=5, rho=0.1)
    with pytest.raises(jp.StoreError, match="rule that is gone"):
        jp.monte_carlo(design, {"acf": model}, 3, store=tmp_path / "acf-study")


# For each, the earlier default, and the release's estimate and first three draws of labour.
CHANGED_DEFAULTS = {
    "dj": ("instrument_set", "linear", "polynomial", [0.299078, 0.265848, 0.275249, 0.295607]),
    "interactive": ("complete_only", True, False, [0.643119, 0.546087, 0.672018, 0.614334]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprod.IdentificationWarning")
@pytest.mark.parametrize("name", CHANGED_DEFAULTS)
def test_what_was_stored_under_an_earlier_default_keeps_it(name, tmp_path):
    option, before, now, figures = CHANGED_DEFAULTS[name]
    shutil.copytree(STORED.with_name("format2") / f"{name}-draws", tmp_path, dirs_exist_ok=True)
    saved = jp.load(STORED.with_name("format2") / f"{name}.npz")
    assert getattr(saved.model, option) == before
    fit = replace(saved.model, **{option: now}).fit(saved.panel)
    assert abs(fit.params["l"] - figures[0]) > 1e-3
    with pytest.raises(jp.StoreError, match=f"{option} is {before!r} there|rule that is gone"):
        fit.bootstrap(3, seed=1, store=tmp_path)
    boot = saved.bootstrap(3, seed=1)
    np.testing.assert_allclose([boot.params["l"], *boot.draws["l"]], figures, atol=2e-6)
    np.testing.assert_allclose(saved.productivity(), saved.select(0).productivity(), atol=1e-6)


def test_no_estimator_of_ours_is_stored_as_if_it_were_a_users():
    assert [name for name, model in ALL_MODELS.items() if "code" in describe(model)] == []


def test_pieces_that_have_grown_stay_so_in_the_next_part(tmp_path, monkeypatch):
    def recording(job, numbers, *rest):
        pieces.append(len(numbers))
        return run(job, numbers, *rest)

    pieces, run = [], Job.run
    monkeypatch.setattr(Job, "run", recording)
    monkeypatch.setattr("jaxprod.replicate.schedule._QUICK_SECONDS", np.inf)
    jp.monte_carlo(DESIGN, {"ols": OLS}, 100, grid={"wage_sd": [0.1, 0.5]}, store=tmp_path)
    assert pieces == [64, 36, 100]
