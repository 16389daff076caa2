"""Wooldridge (2009): both stages of a proxy method at once, by GMM."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.tree_util import Partial

from jaxprod.data.sample import Sample
from jaxprod.errors import OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.common.absorbing import AbsorbingEstimator
from jaxprod.estimators.common.imposing import ImposingEstimator
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.estimators.common.two_stage import TwoStageEstimator
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.linear import partial_out
from jaxprod.numerics.polynomial import term_count
from jaxprod.numerics.solver import Chart
from jaxprod.options import check_choice, check_integer
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.first_stage import sieve
from jaxprod.parts.intercepts import Intercepts
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.residuals import Residuals
from jaxprod.parts.last_stage.stage import LastStage, Point, Report
from jaxprod.parts.law_of_motion import HIGHEST_DEGREE

_MOST_TERMS = 100


class WooldridgeData(NamedTuple):
    """The sample as this estimator arranges it, with all that no weight changes."""

    sample: Sample
    pairs: LaggedRows
    coordinates: Coordinates  # of the state inputs, controls and free inputs; then of any terms
    inputs: Array  # those inputs x rows, centred
    terms: Array  # terms x rows: orthonormal, spanning the control function
    idle: Array  # terms: it repeats others, and is zero
    output: Array  # rows, centred


@dataclass(frozen=True, kw_only=True)
class Wooldridge(TwoStageEstimator[WooldridgeData], AbsorbingEstimator, ImposingEstimator):
    """Output is the inputs' part plus the control function, and plus the law of motion of its lag.

    Lagged free inputs instrument the second equation. With `system=False` that equation stands
    alone, and any polynomial in the lagged state and proxy takes the law of motion's place.
    """

    proxy: Sequence[str] = role("log of a choice that rises with productivity", least=1, logs=True)
    degree: int = option(3, "degree of the control function's complete polynomial")
    markov_degree: int | None = option(None, "degree of the law of motion; by default, degree")
    system: bool = option(True, "estimate both equations together")

    handles_time_effects: ClassVar[bool] = True
    _has_law_of_motion: ClassVar[bool] = True
    identification_advice: ClassVar[str] = (
        "Look for a variable that is constant or a combination of others, or a state input that "
        "its lag and the lagged proxy determine."
    )
    convergence_advice: ClassVar[str] = "Look at fit.solutions, or try a lower markov_degree."

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("system", self.system, (False, True))
        self._store("degree", check_integer("degree", self.degree, 1))
        if self.markov_degree is not None:
            if not self.system:
                raise OptionError(
                    "system=False estimates no law of motion. Leave out markov_degree."
                )
            # The instruments of a higher power would be missing.
            most = min(self.degree, HIGHEST_DEGREE)
            self._store(
                "markov_degree", check_integer("markov_degree", self.markov_degree, 1, most)
            )
        if not self.state:
            raise OptionError("Wooldridge needs at least one state input.")
        if self._term_count > _MOST_TERMS:
            raise OptionError(
                f"degree={self.degree} gives {self._term_count:,} terms, and the limit is "
                f"{_MOST_TERMS}. Lower the degree."
            )

    def candidates(self) -> str:
        return (
            "pass Hansen's test"
            if self.system or self.returns_to_scale is not None
            else "are roots"
        )

    def check(self, sample: Sample) -> None:
        unknown = self._term_count + len(self._solved_names) + self._effect_count(sample)
        pairs = require_consecutive(sample, "the second equation")
        require_rows(pairs, unknown, "usable rows that follow a usable row", "a lower degree")
        if self.system:
            moments = 2 * self._term_count + len(self.free) + len(self._solved_names)
            require_rows(sample.nfirms, moments, "firms", "a lower degree")
            if (cluster := sample.sampling.cluster) is not None:
                require_rows(len(np.unique(cluster)), moments, "clusters", "a lower degree")

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        params = self._every_coefficient(params)
        if residual or not self.system:
            return super().productivity(sample, self._in_order(params), residual)
        data = self._arrange(sample)
        count = len(self._variable_names)
        explained = params[self._settled : count] @ data.inputs[self._settled :]
        left = data.output - explained - params[count : count + len(data.terms)] @ data.terms
        each = sample.row_weights(sample.firm_weights())
        noise = self._intercepts(sample).within(left, each / each.sum())
        return super().productivity(sample, self._in_order(params), True) - noise

    def elasticities(self, sample: Sample, params: Array) -> Array:
        return super().elasticities(sample, self._in_order(self._every_coefficient(params)))

    @property
    def _searched(self) -> Sequence[str]:
        return self.state if self.returns_to_scale is None else self.state[:-1]

    @property
    def _solved_names(self) -> Sequence[str]:
        return (*self._searched, *self.controls, *self.free)

    @property
    def _variable_names(self) -> Sequence[str]:
        return (*self.state, *self.controls, *self.free)

    def _every_coefficient(self, solved: Array) -> Array:
        """With the last state input's, if imposed returns to scale leave it out."""
        if self.returns_to_scale is None:
            return solved
        inputs = [n for n, name in enumerate(self._solved_names) if name not in self.controls]
        rest = self.returns_to_scale - solved[np.array(inputs)].sum()
        return jnp.insert(solved, len(self._searched), rest)

    def _every_chart(self, chart: Chart) -> Chart:
        """From a point to `_every_coefficient`, and not back."""
        matrix = jax.jacfwd(self._every_coefficient)(chart.centre) @ chart.matrix
        return chart._replace(centre=self._every_coefficient(chart.centre), matrix=matrix)

    @property
    def _settled(self) -> int:
        return len(self.state) + len(self.controls)

    @property
    def _term_count(self) -> int:
        return term_count(len(self.state) + len(self.proxy), self.degree) + len(self.controls)

    def _in_order(self, coefficients: Array) -> Array:
        return coefficients[np.array(list(map(self._variable_names.index, self.parameter_names())))]

    def _intercepts(self, sample: Sample) -> Intercepts:
        periods = (
            sample.period_dummies().T if self.time_effects else jnp.ones((1, len(sample.firm)))
        )
        return Intercepts(periods, sample.absorbed())

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array] | None:
        return super()._timed_inputs(sample) if self.system else None

    def _starts(self, chart: Chart) -> Array:
        # One equation is linear, and has one solution.
        return super()._starts(chart) if self.system else jnp.stack([chart.centre] * 2)

    def _arrange(self, sample: Sample) -> WooldridgeData:
        mask = sample.mask
        inputs = sample.stack("state", "controls", "free")
        raw = jnp.hstack(
            [sieve(sample.stack("state", "proxy"), mask, self.degree), sample["controls"]]
        )
        basis = orthonormal_basis(raw, mask)
        share = mask / mask.sum()
        dummies = self._time_dummies(sample)
        terms = (basis(raw) * mask[:, None]).T
        output = sample["output"][:, 0]
        if (absorbed := sample.absorbed()) is not None:
            output = absorbed.within(output, share)
        count = len(self._solved_names)
        plain = self._every_chart(Chart(jnp.zeros(count), jnp.eye(count), jnp.eye(count)))
        coordinates = Coordinates.build(
            inputs @ plain.matrix,
            jnp.hstack([dummies, sample["proxy"]]),
            output - inputs @ plain.centre,
            mask,
            absorbed,
        )
        coordinates = coordinates.provided(coordinates.adds[dummies.shape[1] :].any())
        inputs = (inputs - share @ inputs).T * mask
        output = (output - share @ output) * mask
        if self.system:
            columns = jnp.vstack([inputs[self._settled :], terms, output])
            columns = self._intercepts(sample).within(columns, share)
            first = partial_out((columns * share) @ columns.T, len(columns) - 1).slopes[:, 0]
            free, fitted = jnp.split(first, [len(self.free)])
            old = coordinates.chart
            unit = coordinates.unit * jnp.eye(len(terms))
            centre = jnp.hstack([old.centre[: count - len(free)], free, fitted])
            chart = Chart(
                centre,
                block_diag(old.matrix, unit),
                block_diag(old.inverse, unit / coordinates.unit**2),
            )
            coordinates = coordinates._replace(chart=chart)
        pairs = LaggedRows.build(sample, 1, self.time_effects)
        return WooldridgeData(sample, pairs, coordinates, inputs, terms, ~basis.independent, output)

    def _last_stage(self, data: WooldridgeData, weights: Array) -> LastStage:
        sample, pairs, coordinates, inputs, terms, idle, output = data
        now = pairs.now
        before = pairs.before[0]
        shares = pairs.shares(weights)
        own = jnp.vstack([inputs[: self._settled, now], inputs[self._settled :, before]])
        later = jnp.vstack([terms[:, before], pairs.standardised(own)])
        later = pairs.intercepts.within(later, shares)
        every = coordinates._replace(chart=self._every_chart(coordinates.chart))
        identified = self._identified(
            dict(zip(self._solved_names, coordinates.identified, strict=True))
        )
        if not self.system:
            # Instruments that are orthogonal to the lagged terms take those out of the equation.
            slopes = partial_out((later * shares) @ later.T, len(terms)).slopes
            instruments = later[len(terms) :] - slopes.T @ later[: len(terms)]
            columns = Partial(_one_equation, every, output[now], inputs[:, now])

            def linear(point: Point) -> Report:
                coefficients = self._every_coefficient(point.coefficients)
                return Report(self._in_order(coefficients), jnp.array(jnp.nan))

            residuals = Residuals(columns, shares, instruments)
            return LastStage(residuals, coordinates, pairs.mask.sum(), linear, identified)

        each = sample.row_weights(weights)
        each /= each.sum()
        free = inputs[self._settled :]
        spread = jnp.sqrt((free**2).sum(axis=1, keepdims=True) / sample.mask.sum())
        first = self._intercepts(sample).within(jnp.vstack([terms, free / spread]), each)
        degree = self.markov_degree or min(self.degree, HIGHEST_DEGREE)
        columns = Partial(
            partial(_two_equations, self._settled, degree),
            every,
            output,
            inputs,
            terms,
            pairs,
        )

        def report(point: Point) -> Report:
            coefficients = self._every_coefficient(point.coefficients)
            productivity = _productivity(self._settled, inputs, terms, coefficients)
            both = productivity[jnp.stack([now, before])]
            persistence = pairs.intercepts.correlation(both, shares)
            return Report(self._in_order(coefficients), persistence)

        stacked = jnp.append(each, shares) / 2
        held = jnp.pad(idle, (len(self._solved_names), 0))
        residuals = Residuals(columns, stacked, block_diag(first, later), degree, held)
        return LastStage(residuals, coordinates, pairs.mask.sum(), report, identified)


def _one_equation(coordinates: Coordinates, output: Array, inputs: Array, x: Array) -> Array:
    return (output - coordinates.chart.coefficients(x) @ inputs)[None] / coordinates.unit


def _productivity(settled: int, inputs: Array, terms: Array, coefficients: Array) -> Array:
    return coefficients[len(inputs) :] @ terms - coefficients[:settled] @ inputs[:settled]


def _two_equations(
    settled: int,
    degree: int,
    coordinates: Coordinates,
    output: Array,
    inputs: Array,
    terms: Array,
    pairs: LaggedRows,
    x: Array,
) -> Array:
    """The first equation's rows, then the second's. Only the second has the powers of the lag."""
    coefficients = coordinates.chart.coefficients(x)
    productivity = _productivity(settled, inputs, terms, coefficients) / coordinates.unit
    left = (output - coefficients[: len(inputs)] @ inputs) / coordinates.unit
    lag = productivity[pairs.before[0]]
    powers = jnp.pad(
        jnp.stack([lag**power for power in range(1, degree + 1)]), ((0, 0), (len(left), 0))
    )
    return jnp.vstack([jnp.append(left - productivity, left[pairs.now]), powers])
