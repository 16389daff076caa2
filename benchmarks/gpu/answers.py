"""Whether the accelerator gives the CPU's answers."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from numpy.typing import ArrayLike

import jaxprod as jp
from benchmarks.gpu.families import FAMILIES, ROLES, plants
from benchmarks.gpu.findings import compare, report
from benchmarks.gpu.sides import has_gpu, on_the_cpu, on_the_device
from benchmarks.measure import timed


def acf() -> jp.ACF:
    """With its default degrees on a GPU, and else with those that compile soonest."""
    model = jp.ACF(**ROLES, proxy="m")
    return model if has_gpu() else replace(model, degree=1, markov_degree=1)


def family(name: str) -> None:
    """A fit, its errors and its draws. The same estimate means that the same root was chosen."""
    model, simulate, slow_to_compile = FAMILIES[name]
    with on_the_cpu():
        panel = simulate()
        # To fit within the time on a laptop, only the draws are then computed in both ways.
        shared = model.fit(panel) if slow_to_compile and not has_gpu() else None

    def answers() -> dict[str, ArrayLike]:
        fit = shared or model.fit(panel)
        boot = fit.bootstrap(200 if has_gpu() else 8)
        of_fit = {} if shared else {"estimates": fit.params, "errors": fit.std_errors}
        return {**of_fit, "draws": boot.draws, "statuses": [fit.status, *boot.status]}

    _on_both(answers)


def grouped() -> None:
    """The fits of several cells, and their draws in shared batches."""
    model, panel = acf(), plants(3000)

    def answers() -> dict[str, ArrayLike]:
        fits = model.fit(panel, by="part")
        boot = fits.bootstrap(200 if has_gpu() else 8)
        return {"estimates": fits.params, "draws": boot.draws, "statuses": boot.status}

    _on_both(answers)


def analyses() -> None:
    """Figures after the fit, from the same draws. They sum, sort and take out effects."""
    with on_the_cpu():
        boot = jp.OLS(**ROLES).fit(plants(3000), by="part").bootstrap(200 if has_gpu() else 8)

    def answers() -> dict[str, ArrayLike]:
        markups = jp.aggregate_markups(boot, input="l", expenditure="exp(l)", revenue="exp(y)")
        return {
            "markups": markups.draws,
            "decomposition": jp.decompose(boot, "melitz-polanec").draws,
            "regression": jp.regress_productivity(boot, "m", absorb=["firm", "year"]).draws,
        }

    _on_both(answers)


def study() -> None:
    """Simulating, the search, the screens and the errors, all within one batch."""
    design, estimators = jp.dgp.ACF2015(firms=300, periods=6), {"acf": acf()}

    def answers() -> dict[str, ArrayLike]:
        draws = jp.monte_carlo(design, estimators, 64 if has_gpu() else 4).draws
        return {
            "estimates": draws["estimate"],
            "errors": draws["std_error"],
            "statuses": draws["status"],
        }

    _on_both(answers)


def _on_both(answers: Callable[[], Mapping[str, ArrayLike]]) -> None:
    with on_the_device():
        ours = timed(answers)
    report("with compiling, s", ours.wall)
    with on_the_cpu():
        expected = answers()
    for what, values in expected.items():
        compare(what, ours.result[what], values)
