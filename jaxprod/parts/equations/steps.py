"""The simple operations across rows: lags, means, centring and bases."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprod.numerics.basis import mean_and_spread, orthonormal_basis
from jaxprod.numerics.linear import partial_out
from jaxprod.parts.equations.dataflow import ANY, Known
from jaxprod.parts.equations.evaluating import Equations, Input, Solved, Step, Values
from jaxprod.parts.first_stage import sieve


@dataclass(frozen=True)
class Lag(Step):
    """See `Data.lag`."""

    subject: int
    periods: int

    is_weighted: ClassVar[bool] = False

    @property
    def arguments(self) -> tuple[int, ...]:
        return (self.subject,)

    def known(self, number: int, result: Input, of: Callable[[int], Known]) -> Known:
        own = of(self.subject).lagged(self.periods)
        degrees = {(0, 0, 1)} if own.is_fixed else {(a, b, ANY[2]) for a, b, _ in own.degrees}
        return Known(frozenset(degrees), own.rows, own.coefficients, own.steps, own.laws)

    def result(self, values: Values, asked: Input, mask: Array | None, lag: int) -> Array:
        return values.on(self.subject, mask, lag + self.periods)


@dataclass(frozen=True)
class Mean(Step):
    """See `Data.mean`. One that is linear in the coefficients is solved for all of them at once."""

    subject: int
    power: float

    @property
    def arguments(self) -> tuple[int, ...]:
        return (self.subject,)

    def moves(self, equations: Equations) -> bool:
        known = equations.known[self.subject]
        return known.moves and not (known.is_linear and self.power == 1)

    def is_settled(self, equations: Equations) -> bool:
        return not any(staged for _, staged, _ in equations.known[self.subject].degrees)

    def prepare(self, values: Values) -> tuple[Array, Array] | None:
        """Each firm's sums, and its rows."""
        if self.moves(values.equations) or not self.is_settled(values.equations):
            return None
        mask, sample = values.rows_of(self.arguments), values.sample
        summed = (self._terms(values, mask).T * mask).T, 1.0 * mask
        return tuple(jax.ops.segment_sum(e, sample.firm, sample.nfirms) for e in summed)  # type: ignore[return-value]

    def solve(self, values: Values, ready: tuple[Array, Array] | None) -> Solved:
        if ready is None:
            mask = values.rows_of(self.arguments)
            mean = jnp.tensordot(values.shares(mask), self._terms(values, mask), 1)
        else:
            mean = jnp.tensordot(values.weights, ready[0], 1) / (values.weights @ ready[1])
        if self.power != 1:
            mean = mean ** (1 / self.power) if self.power else jnp.exp(mean)
        return Solved({"mean": mean})

    def result(self, values: Values, asked: Input, mask: Array | None, lag: int) -> Array:
        mean = super().result(values, asked, mask, lag)
        is_affine = mean.ndim > len(asked.shape)
        return mean @ jnp.append(1, values.coefficients) if is_affine else mean

    def _terms(self, values: Values, mask: Array) -> Array:
        if values.equations.known[self.subject].moves and not self.moves(values.equations):
            return affine(values, self.subject, mask)
        rows = values.on(self.subject, mask)
        if self.power == 1:
            return rows
        rows = values.taken(rows, mask, 0)
        return rows**self.power if self.power else jnp.log(rows)


@dataclass(frozen=True)
class Centre(Step):
    """See `Data.centre`."""

    subject: int
    where: int | None

    is_weighted: ClassVar[bool] = False

    @property
    def arguments(self) -> tuple[int, ...]:
        return (self.subject,) if self.where is None else (self.subject, self.where)

    def prepare(self, values: Values) -> Solved:
        mask, sample = values.mask(self.arguments), values.sample
        if self.where is not None:
            mask &= values.on(self.where, mask) > 0
        mean, spread = mean_and_spread(values.on(self.subject, mask).T, mask)
        firms = jnp.zeros(sample.nfirms).at[sample.firm].max(1.0 * mask).sum()
        return Solved({"mean": mean, "spread": spread, "firms": firms})

    def solve(self, values: Values, ready: Solved) -> Solved:
        return ready

    def result(self, values: Values, asked: Input, mask: Array | None, lag: int) -> Array:
        if not asked.by_row:
            return super().result(values, asked, mask, lag)
        mean = super().result(values, Input("mean", (), False, asked.step), mask, lag)
        return values.on(self.subject, mask, lag) - mean


@dataclass(frozen=True)
class Basis(Step):
    """See `Data.basis`."""

    on: int
    linear: int
    degree: int

    is_weighted: ClassVar[bool] = False

    @property
    def arguments(self) -> tuple[int, ...]:
        return self.on, self.linear

    def prepare(self, values: Values) -> Solved:
        mask = values.mask(self.arguments)
        on, linear = (values.on(each, mask) for each in self.arguments)
        terms = jnp.hstack([sieve(on, mask, self.degree), linear])
        return Solved({}, {"terms": orthonormal_basis(terms, mask)(terms) * mask[:, None]})

    def solve(self, values: Values, ready: Solved) -> Solved:
        return ready


@dataclass(frozen=True)
class NetOf(Step):
    """See `Data.net_of`."""

    subject: int
    on: int

    @property
    def arguments(self) -> tuple[int, ...]:
        return self.subject, self.on

    def solve(self, values: Values, ready: None) -> Solved:
        mask = values.rows_of(self.arguments)
        subject, on = (values.on(each, mask) for each in self.arguments)
        shares, count = values.shares(mask), on.shape[1]
        both = values.intercepts.within(jnp.column_stack([on, subject]).T, shares)
        slopes = partial_out((both * shares) @ both.T, count).slopes
        left = both[count:] - slopes.T @ both[:count]
        return Solved({}, {"left": left.T.reshape(subject.shape)})


def affine(values: Values, value: int, mask: Array) -> Array:
    """Rows x any x (1 + d), for a value that is linear in the coefficients: at 0, then slopes."""
    steps = values.equations.known[value].steps

    def rows(coefficients: Array) -> tuple[Array, Array]:
        return (found := values.at(coefficients, steps).on(value, mask)), found

    slopes, origin = jax.jacfwd(rows, has_aux=True)(jnp.zeros(len(values.coefficients)))
    return jnp.concatenate([origin[..., None], slopes], axis=-1)
