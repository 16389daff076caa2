"""From a solved first stage to productivity and noise on the pairs.

Planned output, the literature's phi, is output less the noise and less the part of some known
columns: the time effects, any absorbed effects, and any inputs whose elasticities are already
settled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.first_stage import FirstStageFit, SieveRegression
from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.productivity import (
    Combination,
    CurvedProductivity,
    LinearProductivity,
    Quadratic,
)
from jaxprod.parts.technology import Technology


class PlannedOnRows(NamedTuple):
    """For any first stage and technology. A draw has a value for each row."""

    technology: Technology
    output: Array  # rows
    known: Array  # k x rows
    features: Array  # features x rows

    def values(self, first: FirstStageFit, known_slopes: Array) -> Array:
        """Planned output in each row."""
        explained = self.output - first.noise.values if first.explained is None else first.explained
        return explained - known_slopes @ self.known

    def implied(
        self, first: FirstStageFit, known_slopes: Array, pairs: LaggedRows, coordinates: Coordinates
    ) -> tuple[LinearProductivity | CurvedProductivity, Combination]:
        """Productivity and the noise, in productivity's unit."""
        planned = self.values(first, known_slopes)[pairs.rows]
        features = self.features[:, pairs.rows].swapaxes(0, 1)
        noise = Combination.of(first.noise.values[pairs.now] / coordinates.unit)
        if self.technology.is_linear:
            return LinearProductivity.build(coordinates, pairs, planned, features), noise
        return CurvedProductivity(self.technology, coordinates, planned, features), noise


class PlannedInSieve(NamedTuple):
    """For a sieve and a technology that is linear in its coefficients. A draw has only loadings.

    Their columns are the regression's, then the inputs' part of output at the chart's centre.
    """

    known: Array  # k x c: the known columns, as loadings on the regression's
    columns: tuple[Array, ...]  # (c + 1) x pairs: now, then each lag
    slopes: tuple[Array, ...]  # d x pairs: likewise
    lag_quadratic: Quadratic | None = None

    @staticmethod
    def build(
        rows: PlannedOnRows,
        sieve: SieveRegression,
        pairs: LaggedRows,
        coordinates: Coordinates,
        mask: Array,
    ) -> "PlannedInSieve":
        """The sieve's columns are orthonormal, so means of products are loadings on them."""
        share = mask / mask.sum()
        columns = sieve.regression.rows
        known = (rows.known - (rows.known @ share)[:, None]) @ columns / mask.sum()
        features = rows.features - (rows.features @ share)[:, None]
        table = jnp.column_stack([columns, coordinates.chart.centre @ features])
        slopes = coordinates.slopes(features).T
        return PlannedInSieve(
            known.at[:, -1].set(0),
            tuple(table[each].T for each in pairs.rows),
            tuple(slopes[each].T for each in pairs.rows),
        )

    def implied(
        self, first: FirstStageFit, known_slopes: Array, pairs: LaggedRows, coordinates: Coordinates
    ) -> tuple[LinearProductivity | CurvedProductivity, Combination]:
        """Productivity and the noise, in productivity's unit."""
        residual = first.noise.loadings
        # The regression's first column is its constant, and its last is output.
        planned = (-residual - known_slopes @ self.known)[1:-1]
        loadings = jnp.hstack([0, planned, 0, -1]) / coordinates.unit
        centre = tuple(Combination(loadings, each) for each in self.columns)
        noise = Combination(jnp.append(residual, 0) / coordinates.unit, self.columns[0])
        return LinearProductivity(centre, self.slopes, self.lag_quadratic), noise
