"""After Greenstreet (2007): firms learn their productivity from their output."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.engine.solving import on_any_rows
from jaxprod.errors import DataError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.common.requirements import require_rows, require_short_span
from jaxprod.estimators.likelihood.base import LikelihoodEstimator
from jaxprod.numerics import kalman, newton
from jaxprod.numerics.basis import Basis, orthonormal_basis
from jaxprod.numerics.estimate import Estimate
from jaxprod.options import check_choice

# Each start's persistence, and its standard deviations as shares of that of least squares.
_STARTS = ((0.5, 0.5, 0.5, 0.5, 0.5), (0.9, 0.3, 0.8, 0.4, 0.2), (0.1, 0.5, 0.5, 0.3, 0.8))
_NO_SPREAD, _SOME_SPREAD = 1e-5, 0.05


class GreenstreetData(NamedTuple):
    sample: Sample
    basis: Basis  # of the time dummies and the named columns
    centre: Array  # the slopes of least squares, on the basis
    unit: Array  # the spread of its residuals
    columns: Array  # (1 + p + 1) x ages x firms: a constant, the basis, and those residuals
    age: Array  # rows
    shifter_basis: Basis
    shifters: Array  # s x ages x firms, in that basis


@dataclass(frozen=True, kw_only=True)
class Greenstreet(LikelihoodEstimator[GreenstreetData]):
    """Output is the inputs' part, a permanent effect, AR(1) productivity and noise, all normal.

    Firms choose inputs, and whether to stay, knowing only their past output. The Kalman filter then
    gives the likelihood of each entrant, from its first period until its first gap.
    """

    entry: str = role("1 in the first period of a new firm, 0 in that of an old one", most=1)
    permanent: bool = option(True, "let part of productivity never change")
    shifters: Sequence[str] = role(
        "what moves next period's productivity, such as R&D", shared=True
    )

    unused_rows: ClassVar[str] = "the firm is no entrant, or an earlier row of it is missing"
    identification_advice: ClassVar[str] = (
        "Look for a variable that is constant or a combination of others. If there is none, the "
        "parts of productivity cannot be told apart: try permanent=False."
    )
    convergence_advice: ClassVar[str] = "Try permanent=False."

    def __post_init__(self) -> None:
        check_choice("permanent", self.permanent, (False, True))
        super().__post_init__()

    def roles(self) -> dict[str, tuple[str, ...]]:
        return super().roles() | {"observed": (self.output, *self.input_names())}

    def optional_roles(self) -> tuple[str, ...]:
        return ("observed", "entry")

    def parameter_names(self) -> Sequence[str]:
        spreads = (
            "shock_sd",
            "entry_sd",
            "noise_sd",
            *(["permanent_sd"] if self.permanent else []),
        )
        effects = (f"effect: {name}" for name in self.shifters)
        return (*super().parameter_names(), *effects, "const", "entry_gap", "rho", *spreads)

    def check(self, sample: Sample) -> None:
        super().check(sample)
        require_short_span(sample)

    def check_values(self, selection: Selection) -> None:
        flags = np.asarray(selection.sample["entry"]).ravel()
        if (odd := ~np.isin(flags, (0, 1)) & ~np.isnan(flags)).any():
            raise DataError(
                f"The entry column {self.entry!r} is neither 0 nor 1 in rows "
                f"{selection.cite(odd)}. It must be 1 in the first period of a new firm."
            )
        used, age = on_any_rows(_spells, self, selection.sample)
        least = 3 + self.permanent
        if (used & (age == least - 1)).sum() < 2:
            raise DataError(
                f"Fewer than two entrants have {least} usable periods in a row. A firm enters if "
                "it is first seen after the first period; entry= can say otherwise."
            )
        require_rows(int(used.sum()), len(self.parameter_names()), "usable rows of entrants")

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        data = self._arrange(sample)
        realised = super().productivity(sample, self._slopes(data, params), True)
        if residual:
            return realised
        left = self._residuals(data, params) - self._drift(data, params)
        surprise = (left - kalman.forecast(self._process(params), left)[0])[data.age, sample.firm]
        return jnp.where(data.sample.mask, realised - data.unit * surprise, jnp.nan)

    def elasticities(self, sample: Sample, params: Array) -> Array:
        return super().elasticities(sample, self._slopes(self._arrange(sample), params))

    def _named(self, sample: Sample) -> Array:
        return sample.stack("free", "state", "controls")

    def _arrange(self, sample: Sample) -> GreenstreetData:
        used, age = _spells(sample)
        output = sample["output"][:, 0]
        raw = jnp.hstack([self._time_dummies(sample), self._named(sample)])
        basis = orthonormal_basis(raw, used)
        share = used / used.sum()
        centre = (share * output) @ basis(raw)
        left = output - share @ output - basis(raw) @ centre
        unit = jnp.sqrt(share @ left**2)
        rows = jnp.column_stack([jnp.ones(len(age)), basis(raw), left / unit])
        shifters = sample["shifters"] if self.shifters else sample["output"][:, :0]
        shifter_basis = orthonormal_basis(shifters, used)

        def by_age(rows: Array) -> Array:
            empty = jnp.zeros((rows.shape[1], sample.span, sample.nfirms))
            return empty.at[:, age, sample.firm].add(rows.T * used)

        white = by_age(shifter_basis(shifters))
        return GreenstreetData(
            replace(sample, mask=used), basis, centre, unit, by_age(rows), age, shifter_basis, white
        )

    def _starts(self, data: GreenstreetData) -> Array:
        process = np.array(_STARTS)[:, : 4 + self.permanent]
        return jnp.pad(process, ((0, 0), (len(data.columns) + len(data.shifters), 0)))

    def _process(self, x: Array) -> kalman.StateSpace:
        """The last unknowns: the entry gap, persistence, then standard deviations."""
        gap, rho, shock, entry, noise, *permanent = x[-5 - self.permanent :]
        states = [(rho, shock**2, gap, entry**2), *((1, 0, 0, sd**2) for sd in permanent)]
        return kalman.StateSpace(*jnp.array(states).T, noise_variance=noise**2)  # type: ignore[misc]

    def _residuals(self, data: GreenstreetData, x: Array) -> Array:
        return jnp.tensordot(jnp.append(-x[: len(data.columns) - 1], 1), data.columns, 1)

    def _effects(self, data: GreenstreetData, x: Array) -> Array:
        """The unknowns between the columns' and the process's."""
        return x[len(data.columns) - 1 : -5 - self.permanent]

    def _drift(self, data: GreenstreetData, x: Array) -> Array:
        """Ages x firms: how far earlier shifters have moved productivity, which the firm knows."""
        pushes = jnp.tensordot(self._effects(data, x), data.shifters, 1)
        rho = self._process(x).persistence[0]
        return jax.lax.scan(lambda drift, push: (rho * drift + push, drift), 0 * pushes[0], pushes)[
            1
        ]

    def _criterion(self, data: GreenstreetData, weights: Array) -> newton.Criterion:
        seen = data.columns[0]
        shares = weights / (seen.sum(axis=0) @ weights)

        def criterion(x: Array) -> Array:
            left = self._residuals(data, x) - self._drift(data, x)
            each = kalman.log_likelihood(self._process(x), left, seen)
            return jnp.log(data.unit) - each @ shares

        return criterion

    def _pin(self, data: GreenstreetData, anchor: Array, x: Array) -> Array:
        independent = jnp.append(data.basis.independent, data.shifter_basis.independent)
        return ~independent @ x[1 : -5 - self.permanent] ** 2

    def _standard(self, data: GreenstreetData, x: Array) -> Array:
        return jnp.where(self._is_spread(x), jnp.abs(x), x)

    def _restart(self, data: GreenstreetData, solution: Array) -> Array:
        # At zero a standard deviation has no slope to leave by.
        return jnp.where(self._is_spread(solution), jnp.maximum(solution, _SOME_SPREAD), solution)

    def _is_spread(self, x: Array) -> Array:
        return jnp.arange(len(x)) >= len(x) - 3 - self.permanent

    def _slopes(self, data: GreenstreetData, x: Array) -> Array:
        """The coefficients of the inputs and controls, at the unknowns `x`."""
        slopes = data.basis.transform @ (data.centre + data.unit * x[1 : len(data.columns) - 1])
        return slopes[self._time_dummy_count(data.sample) :]

    def _present(self, data: GreenstreetData, weights: Array, x: Array) -> Estimate:
        slopes = self._slopes(data, x)
        sample = data.sample
        process = x[-5 - self.permanent :]
        left = data.unit * self._residuals(data, x)[data.age, sample.firm]
        intercepts = sample["output"][:, 0] - self._named(sample) @ slopes - left
        each = sample.row_weights(weights)
        gap = process[0]
        rho = process[1]
        spreads = jnp.abs(process[2:])
        const = each @ intercepts / each.sum()
        effects = data.unit * data.shifter_basis.transform @ self._effects(data, x)
        # The search measures the shifters from their means, and the parameters from 0.
        level = effects @ data.shifter_basis.mean / (1 - rho) if len(effects) else 0
        entry_gap = data.unit * gap + level
        params = jnp.hstack([slopes, effects, const - level, entry_gap, rho, data.unit * spreads])
        named = jnp.append(data.basis.identified[-len(slopes) :], data.shifter_basis.identified)
        return Estimate(
            params,
            identified=jnp.pad(named, (0, len(params) - len(named)), constant_values=True),
            at_bound=jnp.pad(spreads < _NO_SPREAD, (len(params) - len(spreads), 0)),
        )


def _spells(sample: Sample) -> tuple[Array, Array]:
    """For each row: whether it continues an entrant's unbroken spell, and the firm's age."""
    time = sample.elapsed()
    firm = sample.firm
    never = sample.span
    seen = jnp.where(jnp.isnan(sample["observed"]).all(axis=1), never, time)
    born = jax.ops.segment_min(seen, firm, sample.nfirms)
    age = jnp.clip(time - born[firm], 0, never - 1)
    new = born > born.min()
    if sample.lives_unseen is not None:
        new &= ~sample.lives_unseen[:, 0]
    if sample["entry"].size:
        flagged = (sample["entry"][:, 0] == 1) & (time == born[firm])
        new = jnp.zeros(sample.nfirms, bool).at[firm].max(flagged)
    usable = jnp.zeros((never, sample.nfirms), int).at[age, firm].add(sample.mask.astype(int))
    return sample.mask & new[firm] & (jnp.cumprod(usable, axis=0) > 0)[age, firm], age
