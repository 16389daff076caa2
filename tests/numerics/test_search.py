from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

from jaxprod.numerics.search import halton, rank_solutions
from jaxprod.numerics.status import Status

pytestmark = pytest.mark.usefixtures("x64")
ROOT, MINIMUM, LOST = Status.CONVERGED, Status.NO_ROOT, Status.NOT_CONVERGED


def ranked(ends, wants_root=True):
    """Each end is (point, status, criterion, admissible, persistence)."""
    points, status, criterion, admissible, persistence = map(jnp.array, zip(*ends, strict=True))
    found = jax.jit(partial(rank_solutions, wants_root=wants_root))(
        params=points[:, None],
        points=points[:, None],
        status=status,
        criterion=criterion,
        admissible=admissible,
        persistence=persistence,
    )
    return found.params[found.distinct, 0].tolist()


def test_roots_first_then_admissible_then_persistent():
    ends = [
        (1.0, MINIMUM, 0.1, True, 0.99),
        (2.0, ROOT, 1e-30, False, 0.98),
        (3.0, ROOT, 1e-31, True, 0.3),
        (4.0, ROOT, 1e-20, True, 0.7),
        (4.0, ROOT, 1e-21, True, 0.7),
        (5.0, LOST, 0.01, True, 0.99),
    ]
    assert ranked(ends) == [4, 3, 2, 1]


def test_without_a_root_the_lowest_minimum_leads():
    assert ranked([(1.0, MINIMUM, 0.2, True, 0.9), (2.0, MINIMUM, 0.1, False, 0.1)]) == [2, 1]


def test_least_squares_ignores_admissibility_and_persistence():
    ends = [(1.0, ROOT, 0.2, True, 0.9), (2.0, ROOT, 0.1, False, 0.1)]
    assert ranked(ends, wants_root=False) == [2, 1]


def test_the_starts_are_the_halton_sequence():
    np.testing.assert_allclose(halton(64, 5), qmc.Halton(5, scramble=False).random(65)[1:])
