import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprod.numerics.status import Status
from jaxprod.replicate.batches import Plan, plan_batches, run_in_passes

pytestmark = pytest.mark.usefixtures("x64")


def compiler(function, *shape):
    def compile_for(size):
        batch = jax.ShapeDtypeStruct((size, *shape), np.float64)
        return jax.jit(jax.vmap(function)).lower(batch).compile()

    return compile_for


def test_only_unfinished_runs_get_more_steps():
    needed, calls = np.array([1, 20, 1, 150, 1, 1, 10**6]), []

    def batch(numbers, max_steps):
        calls.append(numbers.tolist())
        done = needed[numbers] <= max_steps
        return (numbers * done)[:, None], np.where(done, Status.CONVERGED, Status.NOT_CONVERGED)

    values, status = run_in_passes(batch, 7, 1, Plan(None, 4, 1), False)
    assert calls == [[0, 1, 2, 3], [4, 5, 6, 4], [1, 3, 6, 1], [3, 6, 3, 6]]
    assert values[:6, 0].tolist() == list(range(6))
    assert status.tolist() == [Status.CONVERGED] * 6 + [Status.NOT_CONVERGED]


def test_a_hungry_function_gets_smaller_batches():
    hungry = compiler(lambda x: jnp.sort(jnp.outer(x, x).ravel())[x.size], 2000)
    plan = plan_batches(hungry, None)
    assert 1 <= plan.size < plan_batches(compiler(jnp.sin, 2000), None).size
    assert plan.compiled.memory_analysis().temp_size_in_bytes <= 2**28


def test_batches_that_call_lapack_run_one_at_a_time():
    assert plan_batches(compiler(jnp.linalg.inv, 20, 20), None).threads == 1
