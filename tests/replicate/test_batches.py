import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprod.numerics.status import Status
from jaxprod.replicate.batches import Runner, Work

pytestmark = pytest.mark.usefixtures("x64")


def runner_of(function, *shape):
    def batch(static, shared, inputs, max_steps):
        return jax.vmap(function)(inputs).reshape(len(inputs), -1), jnp.zeros(len(inputs), "int8")

    work = Work(batch, None, None, lambda numbers: np.ones((len(numbers), *shape)), 256, 256)
    return Runner(work, jax.local_devices()[:1])


def test_only_unfinished_runs_get_more_steps():
    needed, calls, ticks = np.array([1, 20, 1, 150, 1, 1, 10**6]), [], []

    def batch(static, needed, numbers, max_steps):
        done = needed[numbers] <= max_steps
        return (numbers * done)[:, None], jnp.where(done, Status.CONVERGED, Status.NOT_CONVERGED)

    def inputs(numbers):
        calls.append(numbers.tolist())
        return numbers

    runner = Runner(Work(batch, None, needed, inputs, 4, 4), jax.local_devices()[:1])
    calls.clear()
    values, status = runner.run(np.arange(7), ticks.append)
    assert sorted(calls) == [[0, 1, 2, 3], [1, 3, 6, 1], [3, 6, 3, 6], [4, 5, 6, 4]]
    assert values[:6, 0].tolist() == list(range(6))
    assert status.tolist() == [Status.CONVERGED] * 6 + [Status.NOT_CONVERGED]
    assert sum(ticks) == 7


def test_a_hungry_function_gets_smaller_batches():
    hungry = runner_of(lambda x: jnp.sort(jnp.outer(x, x).ravel())[x.size], 2000)
    assert 1 <= hungry.size < runner_of(jnp.sin, 2000).size
    assert hungry._compiled.memory_analysis().temp_size_in_bytes <= 2**28


def test_batches_that_call_lapack_run_one_at_a_time():
    assert runner_of(jnp.linalg.inv, 20, 20).threads == 1
