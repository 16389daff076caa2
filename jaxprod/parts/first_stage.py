"""First stages in every form: a polynomial or spline sieve, or Robinson's kernel estimator."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.kernel import local_linear
from jaxprod.numerics.linear import partial_out
from jaxprod.numerics.polynomial import monomials
from jaxprod.numerics.products import centred
from jaxprod.numerics.regression import Regression
from jaxprod.parts.productivity import Combination


@dataclass(frozen=True)
class FirstStage:
    """Output = an unknown function of some variables + linear columns + noise."""

    kernel: bool
    degree: int
    knots: int = 0  # of a spline
    bandwidth: float | None = None  # of a kernel; by default, Scott's rule
    by_period: bool = False  # each period has a function of its own

    def build(
        self, sample: Sample, outcome: Array, variables: Array, linear: Array
    ) -> "SieveRegression | KernelRegression":
        """Set it up for a sample. The arrays have a row for each of the sample's."""
        if self.kernel:
            points = kernel_points(sample, variables, self.by_period, self.bandwidth)
            columns = centred(jnp.column_stack([linear, outcome]), sample.mask)[0][:, 1:]
            group = sample.period * self.by_period
            return KernelRegression(points, group, columns, sample.firm, sample.mask)
        terms = sieve(variables, sample.mask, self.degree, self.knots)
        return SieveRegression.build(sample, outcome, terms, linear, self.by_period)


class FirstStageFit(NamedTuple):
    """A solved first stage."""

    slopes: Array  # of the linear columns
    identified: Array
    noise: Combination  # on the rows
    # With absorbed effects: output less those and the noise, up to a constant.
    explained: Array | None = None


def sieve(variables: Array, mask: Array, degree: int, knots: int = 0) -> Array:
    """A complete polynomial without its constant, and splines with knots at quantiles."""
    if not variables.shape[1]:
        return variables
    # Uncorrelated variables span the same polynomial, and keep its powers far from collinear.
    basis = orthonormal_basis(variables, mask)
    columns = monomials(basis(variables), degree)[:, 1:]
    if not knots:
        return columns
    standard = (variables - basis.mean) / basis.scale
    shares = np.arange(1, knots + 1) / (knots + 1)
    places = jnp.nanquantile(jnp.where(mask[:, None], standard, jnp.nan), shares, axis=0)
    beyond = jnp.maximum(standard[:, None] - places, 0) ** degree
    return jnp.hstack([columns, beyond.reshape(len(columns), -1)])


def kernel_points(
    sample: Sample, variables: Array, by_period: bool, bandwidth: float | None
) -> Array:
    """The variables in bandwidths, which are standard deviations once they are uncorrelated."""
    rows, _, periods = sample.counts()
    scotts_rule = (rows / (periods if by_period else 1)) ** (-1 / (4 + variables.shape[1]))
    points = orthonormal_basis(variables, sample.mask)(variables) / (bandwidth or scotts_rule)
    return points * sample.mask[:, None]


class SieveRegression(NamedTuple):
    """Least squares on the sieve's terms and the linear columns."""

    regression: Regression
    identified: Array  # of the linear columns
    columns: Array | None  # with absorbed effects: all x rows, before those are taken out

    @staticmethod
    def build(
        sample: Sample, outcome: Array, terms: Array, linear: Array, by_period: bool
    ) -> "SieveRegression":
        """With `by_period`, each period has a function of its own."""
        if by_period:
            terms = jnp.column_stack([jnp.ones(len(terms)), terms])
            terms = (sample.period_dummies()[:, :, None] * terms[:, None]).reshape(len(terms), -1)
        columns = jnp.hstack([terms, linear])
        absorbed = sample.absorbed()
        regression = Regression.build(
            outcome, columns, sample.firm, sample.nfirms, sample.mask, absorbed
        )
        whole = None if absorbed is None else centred(columns, sample.mask)[0][:, 1:].T
        return SieveRegression(regression, regression.basis.identified[terms.shape[1] :], whole)

    def with_blocks(self) -> "SieveRegression":
        """The same, faster under many weightings."""
        return self._replace(regression=self.regression.with_blocks())

    def solve(self, weights: Array) -> FirstStageFit:
        """Solve the first stage under one weight per firm."""
        slopes, kept, residual = solved = self.regression.solve(weights)
        linear = slice(len(slopes) - len(self.identified), None)
        noise = Combination(residual, self.regression.rows.T)
        if self.regression.absorbed is not None:
            noise = Combination.of(self.regression.residuals(solved, weights))
        explained = None if self.columns is None else slopes @ self.columns
        return FirstStageFit(slopes[linear], self.identified & kept[linear], noise, explained)


class KernelRegression(NamedTuple):
    """Robinson's estimator: least squares on what kernel regressions leave of each column."""

    points: Array  # rows x d, in bandwidths
    group: Array  # rows: only rows of one group are neighbours
    columns: Array  # rows x (linear + 1): output comes last
    firm: Array
    mask: Array

    def with_blocks(self) -> "KernelRegression":
        """Nothing can be summed ahead."""
        return self

    def solve(self, weights: Array) -> FirstStageFit:
        """Solve the first stage under one weight per firm."""
        each = weights[self.firm] * self.mask
        left = self.columns - local_linear(self.points, self.group, each, self.columns)
        # The ridge leaves a little of a column that the variables explain, hence the wide margin.
        yardstick = 1e4 * each @ self.columns**2
        slopes, kept, _ = partial_out((left.T * each) @ left, left.shape[1] - 1, yardstick)
        noise = (left[:, -1] - left[:, :-1] @ slopes[:, 0]) * self.mask
        return FirstStageFit(slopes[:, 0], kept, Combination.of(noise))
