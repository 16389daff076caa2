"""An estimator's intervals and tests. A replication is one program, as in a study."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from benchmarks.coverage.cases import Case
from benchmarks.coverage.figures import Effort, warp_coverage
from jaxprod.compiling import cache
from jaxprod.dgp.base import Simulator, replicate, solved
from jaxprod.engine import programs
from jaxprod.engine.model import Model
from jaxprod.engine.solving import solve_data
from jaxprod.montecarlo.program import sample_for
from jaxprod.numerics.estimate import is_usable
from jaxprod.numerics.solver import MAX_STEPS
from jaxprod.replicate.weights import weights_from_key
from jaxprod.results.inference import pvalue_of

_SEED = 95
_Asked = tuple[Model, tuple[str, ...], tuple[str, ...]]


def measure(case: Case, firms: int, periods: int, effort: Effort) -> dict[str, float]:
    """A fit that fails is counted, and left out of the other shares."""
    design = case.economy(firms=firms, periods=periods)
    asked = case.model, case.parameters, case.tests
    with cache.scope():
        solution = solved(design)
        run = cache.program(_replication, asked, design, solution, np.int64(0))
        results = [jax.device_get(run(design, solution, np.int64(n))) for n in effort.numbers()]
    estimates, errors, draws, tests = map(np.array, zip(*results, strict=True))
    found = {"replications": len(results), "failed": np.isnan(estimates[:, 0]).mean()}
    usable = ~np.isnan(estimates[:, 0])
    sign = -1 if case.model._draws_repeat_bias else 1  # which gives the basic interval
    for place, name in enumerate(case.parameters):
        own, error, draw = (each[usable, place] for each in (estimates, errors, draws))
        gap = own - design.truth[name]
        found[f"analytic: {name}"] = np.mean(np.abs(gap) <= ndtri(0.975) * error)
        found[f"bootstrap: {name}"] = warp_coverage(gap, (draw - own) * sign)
    for place, name in enumerate(case.tests):
        pvalues = np.array(list(map(pvalue_of, tests[usable, place])))
        found[f"test: {name}"] = np.mean(pvalues[~np.isnan(pvalues)] < 0.05)
    return found


def _replication(
    asked: _Asked, design: Simulator, solution: object, number: Array
) -> tuple[Array, ...]:
    model, parameters, tests = asked
    columns, key = replicate(design, solution, _SEED, number)
    sample = sample_for(model, columns)
    data = model.prepare(sample)
    inference = solve_data(model, sample, data, choice_only=True).inference
    estimate = inference.estimate
    anchor = programs.Anchor(model.centre_draws(data, estimate.solution), estimate.solution)
    weights = weights_from_key(key, "resample", sample.nfirms)[None]
    draw = programs.draw(model, anchor, weights, jnp.array(MAX_STEPS))[0][0]
    places = np.array([list(model.parameter_names()).index(name) for name in parameters])
    return (
        jnp.where(is_usable(estimate.status), estimate.params, jnp.nan)[places],
        jnp.sqrt(jnp.diagonal(inference.cov))[places],
        draw[places],
        jnp.array([inference.tests[name] for name in tests]),
    )
