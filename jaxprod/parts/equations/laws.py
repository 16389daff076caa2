"""A law of motion as a step of some equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.basis import mean_and_spread
from jaxprod.parts.equations.dataflow import Known
from jaxprod.parts.equations.evaluating import Equations, Input, Solved, Step, Values
from jaxprod.parts.law_of_motion import FittedLaw, LawOfMotion, LawOnRows

LawFit = Literal["least-squares", "moments", "minimum-distance"]


class Scale(NamedTuple):
    """What makes some variables of order one."""

    mean: Array
    spread: Array

    def __call__(self, values: Array) -> Array:
        """For variables x rows."""
        return (values - self.mean[:, None]) / self.spread[:, None]


@dataclass(frozen=True)
class Law(Step):
    """See `Data.law_of_motion`. The solver has its own ways for one that makes its residual."""

    subject: int
    lag_of: int
    shifters: int
    noise: tuple[int, ...]
    form: LawOfMotion
    fit: LawFit
    is_complete: bool  # if not, its terms mean what they say only of the shifters as they are

    @property
    def arguments(self) -> tuple[int, ...]:
        return self.subject, self.lag_of, self.shifters, *self.noise

    @property
    def lags(self) -> range:
        """Those among its variables."""
        return range(1, self.form.lags + 1)

    def known(self, number: int, result: Input, of: Callable[[int], Known]) -> Known:
        parts = [*map(of, self.arguments), *map(of(self.lag_of).lagged, self.lags)]
        whole = Known.of_all(parts)
        rows = whole.rows if result.by_row else frozenset()
        degrees = frozenset({(0, 0, 1 * result.by_row)})
        return Known(degrees, rows, steps=whole.steps, laws=whole.laws | {number})

    def moves(self, equations: Equations) -> bool:
        return True

    def scale(self, shifters: Array, mask: Array) -> Scale:
        """For shifters x rows."""
        if self.is_complete:
            return Scale(*mean_and_spread(shifters, mask))
        return Scale(jnp.zeros(len(shifters)), jnp.ones(len(shifters)))

    def solve(self, values: Values, ready: None) -> Solved:
        now, lags, law = self._on_rows(values)
        unit = jax.lax.stop_gradient(mean_and_spread(lags[0], law.shares > 0)[1])
        scale = self.scale(law.shifters, values.rows_of_law(self._number(values)))
        law = law._replace(shifters=scale(law.shifters))
        fitted = law.fitted((now + self._noise(values)) / unit, jnp.vstack([now, lags]) / unit)
        return self.given(fitted, unit, scale)

    def given(self, fitted: FittedLaw, unit: Array, scale: Scale, by_sums: bool = False) -> Solved:
        """For productivity in that unit. Power sums leave the lag its mean, which goes here."""
        coefficients, means, persistence = fitted
        if by_sums and self.form.terms and self.form.is_polynomial_in_one_lag:
            coefficients = (jnp.append(0, coefficients) @ self.form.shift(0, means[0]))[1:]
            means = (self.form.shift(0, -means[0]) @ jnp.append(1, means))[1:]
        per_unit = jnp.append(jnp.ones(self.form.lags), unit / scale.spread)
        results = {"standardised": coefficients, "means": means, "persistence": persistence}
        return Solved(results | {"per_unit": per_unit, "unit": unit, **scale._asdict()})

    def result(self, values: Values, asked: Input, mask: Array | None, lag: int) -> Array:
        if not asked.by_row:
            return super().result(values, asked, mask, lag)
        found = values.solved[self._number(values)].results
        coefficients, unit = found["standardised"], found["unit"]
        now, lags, law = self._on_rows(values)
        now, lags = (now + self._noise(values)) / unit, lags / unit
        law = law._replace(shifters=Scale(found["mean"], found["spread"])(law.shifters))
        if asked.name == "slopes":
            rows = law.slopes(coefficients, lags).T * found["per_unit"]
        elif self.form.bandwidth is not None:
            rows = unit * law.innovation(now, lags)
        else:
            rows = unit * law.within(now - coefficients @ self.form.columns(law.variables(lags)))
        return values.taken(rows, mask, lag)

    def _number(self, values: Values) -> int:
        return next(n for n, each in enumerate(values.equations.stated.steps) if each is self)

    def _mask(self, values: Values) -> Array:
        return values.mask(self.arguments) & values.mask([self.lag_of], self.lags)

    def _noise(self, values: Values) -> Array | int:
        return sum(values.on(each, self._mask(values)) for each in self.noise)

    def _on_rows(self, values: Values) -> tuple[Array, Array, LawOnRows]:
        mask = self._mask(values)
        lags = jnp.stack([values.on(self.lag_of, mask, lag) for lag in self.lags])
        if self.form.fixed_centre:
            own = values.mask([self.lag_of])
            lags -= jnp.mean(values.on(self.lag_of, own), where=own)
        shares = values.shares(mask & values.rows_of_law(self._number(values)))
        law = LawOnRows(self.form, shares, values.intercepts, values.on(self.shifters, mask).T)
        return values.on(self.subject, mask), lags, law
