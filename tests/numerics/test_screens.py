"""The order of the screens, on solutions whose evidence is given."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.screens import Doubts, screened
from jaxprod.numerics.status import Status

pytestmark = pytest.mark.usefixtures("x64")

GOOD = {"elasticity": 0.5, "moment": 0.0, "sign": 5.0, "spare": 0.0, "persistence": 0.5}


def choose(*changes, first_step=None):
    """Each solution has one moment of each kind, with unit variance. Gives the order and doubts."""
    apart = [GOOD | {"elasticity": 0.3 + 0.3 * n} | each for n, each in enumerate(changes)]
    values = {key: jnp.array([each[key] for each in apart]) for key in GOOD}
    count, root = len(changes), values["moment"] == 0
    params = jnp.column_stack([values["elasticity"], jnp.arange(count)])
    found = Solutions(
        params,
        jnp.where(root, Status.CONVERGED, Status.NO_ROOT),
        values["moment"] ** 2,
        root,
        values["persistence"],
        candidate=root,
        distinct=jnp.ones(count, bool),
        first_step=None if first_step is None else jnp.array(first_step),
    )
    own, spare, signs = (values[key][:, None] for key in ("moment", "spare", "sign"))
    cov, slopes = jnp.tile(jnp.eye(3), (count, 1, 1)), jnp.tile(jnp.eye(5, 1), (count, 1, 1))
    conditions = Conditions(own, own, spare, signs, params, jnp.zeros(count, int), cov, slopes)
    ranked = screened(((0,),), found, conditions)
    doubts = [name for name, holds in Doubts.about(((0,),), ranked)._asdict().items() if holds]
    return np.asarray(ranked.params[:, 1], int).tolist(), doubts


@pytest.mark.costly
@pytest.mark.parametrize(
    ("loser", "winner"),
    [
        ({"moment": 3.4}, {"persistence": 0.1}),
        ({"elasticity": 1.11}, {"elasticity": -0.09, "moment": 3.2}),
        ({"elasticity": -0.11}, {"elasticity": 1.09, "spare": 9.0}),
        ({"sign": -3.1, "persistence": 0.9}, {"sign": -2.9, "spare": 9.0}),
        ({"spare": 3.4, "persistence": 0.9}, {"spare": 3.2, "moment": 1.0}),
        ({"sign": 2.9, "persistence": 0.14}, {"spare": 9.0}),
        ({"elasticity": 0.51}, {"persistence": 0.6}),
        ({"elasticity": 0.41, "moment": 1.0}, {}),
    ],
)
def test_a_screen_decides_without_doubt(loser, winner):
    assert choose(loser, winner) == ([1, 0], [])


@pytest.mark.parametrize(
    ("loser", "winner", "doubt"),
    [
        ({"moment": 1.0, "persistence": 0.9}, {}, "rivals"),
        ({}, {"persistence": 0.6}, "rivals"),
        ({"spare": 9.0, "persistence": 0.6}, {"spare": 5.0}, "rivals"),
        ({"spare": 2.0, "persistence": 0.9}, {"spare": 1.0}, "rivals"),
        ({"sign": -0.5}, {"spare": 2.0}, "rivals"),
        ({"elasticity": -0.05}, {"spare": 2.0}, "rivals"),
        ({"elasticity": -0.05, "spare": 5.0}, {"spare": 4.0, "sign": -9.0}, "wrong_sign"),
        ({"moment": 4.0}, {"elasticity": 2.0}, "implausible"),
        ({"elasticity": 2.0}, {"sign": -9.0}, "wrong_sign"),
        ({"elasticity": 2.0}, {"sign": 0.0, "persistence": 0.1}, "noise"),
        ({"spare": 9.0, "persistence": 0.9}, {"sign": 2.9}, "rivals"),
        ({"elasticity": 2.0, "moment": 1.0}, {"elasticity": 2.0, "sign": -9.0}, "implausible"),
    ],
)
def test_a_doubtful_choice_is_flagged(loser, winner, doubt):
    assert choose(loser, winner) == ([1, 0], [doubt])


def test_a_first_step_decides_in_place_of_persistence_among_inputs_that_rise():
    assert choose({"persistence": 0.9}, {}, first_step=[2.0, 1.0]) == ([1, 0], ["rivals"])
    assert choose({"sign": 1.6}, {"sign": 1.7}, first_step=[1.0, 2.0]) == ([1, 0], ["rivals"])
