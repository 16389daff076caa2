"""The cache within one process: what it keeps, what it trusts, and what it forgets."""

import os
import sys
import time
from dataclasses import dataclass
from functools import partial, wraps
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprod as jp
from benchmarks.compilations import compilations
from jaxprod import machine
from jaxprod.compiling import cache, identity
from jaxprod.engine import programs
from jaxprod.estimators.common import linear
from jaxprod.estimators.linear import ols
from jaxprod.numerics import linear as algebra
from tests.support.economy import MODELS, ROLES, panel_of

posix = pytest.mark.skipif(sys.platform == "win32", reason="owners and modes are POSIX's")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPROD_CACHE_DIR", str(tmp_path))
    return tmp_path / "jaxprod" / identity.VERSION


def compiles(size=3):
    """Whether a small program had to be compiled, with nothing in memory."""
    cache._MEMORY.clear()
    with compilations() as compiled:
        values = cache.run(programs.apply, algebra.reciprocal, np.full(size, 4.0))
    assert np.asarray(values).tolist() == [0.25] * size
    return bool(compiled)


@pytest.mark.costly
def test_a_program_comes_back_from_disk_and_no_setting_of_jax_changes(folder):
    before = dict(jax.config.values)
    assert [compiles(), compiles(), compiles(4)] == [True, False, True]
    assert len(list(folder.iterdir())) == 2
    assert dict(jax.config.values) == before


@pytest.mark.costly
@pytest.mark.parametrize("variable", ["JAXPROD_NO_CACHE=1", "JAXPROD_CACHE_MB=0"])
def test_it_can_be_turned_off(folder, monkeypatch, variable):
    monkeypatch.setenv(*variable.split("="))
    assert [compiles(), compiles()] == [True, True]
    assert not folder.parent.exists()


@pytest.mark.parametrize("damage", [lambda x: x[:-9], lambda x: b"", lambda x: x[:99] + x[:98:-1]])
def test_a_damaged_entry_is_compiled_again_and_mended(folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.costly
def test_an_entry_under_another_ones_name_is_not_run(folder):
    compiles(3)
    (first,) = folder.iterdir()
    compiles(4)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert compiles(4)


@pytest.mark.costly
def test_a_home_that_cannot_be_written_only_costs_time(folder, tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # nothing can be made below it, even by root
    monkeypatch.setenv("JAXPROD_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.costly
@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
@pytest.mark.parametrize("level", [0, 1])
def test_nothing_is_loaded_from_a_folder_that_others_can_write_to(folder, level, mode):
    compiles()
    assert folder.stat().st_mode & 0o777 == folder.parent.stat().st_mode & 0o777 == 0o700
    (folder, folder.parent)[level].chmod(mode)
    with pytest.warns(jp.StoreWarning, match="others can write to it"):
        assert compiles()
    assert compiles()  # and it warns only once


@pytest.mark.costly
@posix
def test_nothing_is_loaded_from_another_users_folder_or_an_open_file(folder, monkeypatch):
    compiles()
    next(folder.iterdir()).chmod(0o666)
    assert [compiles(), compiles()] == [True, False]
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(jp.StoreWarning, match="belongs to someone else"):
        assert compiles()


@pytest.mark.costly
def test_the_entries_used_longest_ago_go_when_it_is_full(folder, monkeypatch):
    compiles(3), compiles(4)
    size = sum(each.stat().st_size for each in folder.iterdir())
    monkeypatch.setenv("JAXPROD_CACHE_MB", str(1.25 * size / 1e6))
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    assert [compiles(3), compiles(5)] == [False, True]
    assert sum(each.stat().st_size for each in folder.iterdir()) <= 1.25 * size
    assert [compiles(3), compiles(4)] == [False, True]
    monkeypatch.setenv("JAXPROD_CACHE_MB", "plenty")
    with pytest.raises(jp.OptionError, match="must be a number of megabytes"):
        compiles()


@pytest.mark.costly
@pytest.mark.parametrize(("days", "kept"), [([1, 2, 3], "01"), ([1, 20], "0")])
def test_old_versions_are_forgotten_and_other_files_left(folder, days, kept):
    folder.parent.mkdir(mode=0o700)
    (folder.parent / "notes").mkdir()
    for number, age in enumerate(days):
        other = folder.with_name(str(number) * 16)
        (other / "programs").mkdir(parents=True)
        os.utime(other, (time.time() - age * 86_400,) * 2)
    compiles()
    expected = {folder.name, "notes", *(number * 16 for number in kept)}
    assert {each.name for each in folder.parent.iterdir()} == expected


@pytest.mark.costly
def test_programs_leave_memory_before_the_mappings_run_out(folder, tmp_path, monkeypatch):
    for size in (3, 4):
        cache.run(programs.apply, algebra.reciprocal, np.ones(size))
    assert len(cache._MEMORY) == 2
    for name, text in [("_MAPPINGS", "\n" * 6), ("_MAPPINGS_LIMIT", "10")]:
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(machine, name, tmp_path / name)
    cache.run(programs.apply, algebra.reciprocal, np.ones(5))
    assert len(cache._MEMORY) == 1


SCALE = 1.0


def helper(values):
    return SCALE * values


@dataclass(frozen=True, kw_only=True)
class Scaled(jp.ProductionEstimator):
    def estimate(self, sample, weights):
        inputs = sample.stack("free", "state")
        return jp.Estimate(helper(jnp.average(inputs, 0, sample.row_weights(weights))))


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore:The estimate .* far outside")  # means are no elasticities
def test_a_users_estimator_is_kept_until_anything_that_it_uses_changes(folder, frame, monkeypatch):
    def fitted():
        fit = Scaled(**ROLES).fit(panel_of(frame))
        return fit.params, fit.bootstrap(weights=np.ones((2, 200))).draws.iloc[0]

    means = frame[["l", "k"]].mean()
    np.testing.assert_allclose(fitted(), [means] * 2)
    cache._MEMORY.clear()
    with compilations() as compiled:
        fitted()
    assert compiled == []
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    np.testing.assert_allclose(fitted(), [2 * means] * 2)
    monkeypatch.setitem(globals(), "helper", jnp.negative)
    np.testing.assert_allclose(fitted(), [-means] * 2)


@pytest.mark.costly
def test_a_function_that_calls_back_to_python_is_never_shared(folder):
    def calling(number):
        def function(_, x):
            return jax.pure_callback(lambda: np.float32(number), jax.ShapeDtypeStruct((), "f"))

        return cache.run(function, None, np.ones(1))

    assert [calling(1), calling(2)] == [1, 2]


@pytest.mark.slow
def test_a_patched_package_runs_its_patch_and_spoils_nothing(folder, frame):
    def errors():
        return MODELS["ols"].fit(panel_of(frame)).std_errors

    plain, factor = errors(), linear.stata_factor
    with pytest.MonkeyPatch.context() as patch:
        for times in (4, 9):  # the same code, with another value in it
            patch.setattr(ols, "stata_factor", lambda *given, times=times: times * factor(*given))
            np.testing.assert_allclose(errors(), np.sqrt(times) * plain)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jp.OLS, "small_sample_factor", jp.Estimator.small_sample_factor)
        np.testing.assert_allclose(errors(), plain * np.sqrt(997 / 999))
    with compilations() as compiled:
        np.testing.assert_array_equal(errors(), plain)
    assert compiled == []


@pytest.mark.costly
def test_a_changed_constant_is_another_program(folder, monkeypatch):
    def substantial():
        arguments = np.eye(1) / 2, np.ones(1), np.ones(1)
        return bool(cache.run(solve, None, *arguments)[1][0])

    def solve(_, *arguments):
        return algebra.solve_gram(*arguments)  # which has a `jit` of its own

    def by_description():
        return bool(cache.run(programs.apply, algebra.is_substantial, 0.5, 1.0))

    assert [substantial(), by_description()] == [True, True]
    monkeypatch.setattr(algebra, "_PIVOT_TOLERANCE", 0.9)
    assert [substantial(), by_description()] == [False, False]


@pytest.mark.costly
@pytest.mark.parametrize(
    "patch",
    [partial(np.add, 1), Mock(), Scaled, jax.jit(helper), wraps(algebra.solve_gram)(lambda: 0)],
)
def test_the_package_is_known_by_its_description_until_other_code_is_put_in(patch, monkeypatch):
    code = identity.LoadedCode()
    assert code.digest() is not None
    monkeypatch.setattr(algebra, "solve_gram", patch)
    assert code.digest() is None


@pytest.mark.parametrize("function", [algebra.is_substantial, jp.ACF.parameter_names])
def test_code_that_is_swapped_within_a_function_is_noticed(function, monkeypatch):
    """That is how a notebook's autoreload brings in an edit."""
    monkeypatch.setattr(jax, "clear_caches", Mock())
    code = identity.LoadedCode()
    before = code.digest()
    with monkeypatch.context() as patch:
        edited = function.__code__.replace(co_consts=(*function.__code__.co_consts, 1))
        patch.setattr(function, "__code__", edited)
        assert code.digest() not in (before, None)
    assert code.digest() == before
    monkeypatch.setattr(jp.ACF, "parameter_names", helper)
    assert code.digest() is None


def test_a_class_that_a_reload_has_replaced_has_no_description(monkeypatch):
    assert "OLS" in identity.describe(MODELS["ols"])
    monkeypatch.setattr(ols, "OLS", jp.FixedEffects)
    with pytest.raises(identity.ForeignCodeError):
        identity.describe(MODELS["ols"])


def test_a_failure_to_compile_stands_for_one_piece_of_work_and_no_longer(folder, monkeypatch):
    def attempt():
        with pytest.raises(MemoryError):
            cache.run(programs.apply, algebra.reciprocal, np.ones(3))

    compile_it = Mock(side_effect=MemoryError)
    monkeypatch.setattr(cache.Executable, "compile", compile_it)
    with cache.scope():
        attempt(), attempt()
    assert compile_it.call_count == 1
    attempt()
    assert compile_it.call_count == 2
