"""The first stage: output on a control function, and the productivity that it implies."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.numerics.basis import Basis
from jaxprod.numerics.regression import Coefficients, Regression
from jaxprod.numerics.solver import Chart

# Implied productivity this small beside output is rounding error.
_NO_VARIATION = 1e-10


class FirstStage(NamedTuple):
    """The regression, and its map to the second stage's units.

    Phi is the part of the fit that the second stage explains. The chart's centre is the
    projection of phi on the second stage's inputs, and its unit is the spread of what that
    leaves. So productivity has variance 1 + x @ x, and its powers lose no digits.
    """

    regression: Regression
    to_phi: Array  # c x p: from slopes to phi's loadings on the regression's rows
    centre: Array  # c: the inputs' part of phi at the chart's centre, as such loadings
    unit: Array  # scalar; 0 if phi leaves nothing to productivity
    chart: Chart

    @staticmethod
    def build(
        sample: Sample, columns: Array, in_phi: Array, inputs: Array, basis: Basis
    ) -> "FirstStage":
        """Set up the regression on `columns`, which span the second stage's `inputs`.

        `basis` is that of the inputs.
        """
        regression = Regression.build(
            sample["output"][:, 0], columns, sample.firm, sample.nfirms, sample.mask
        )
        # The regression's columns are orthonormal, so means of products are coefficients on them.
        centred = jnp.hstack([columns - regression.basis.mean, inputs - basis.mean])
        moments = regression.rows.T @ jnp.column_stack([centred, regression.rows[:, -1]])
        moments /= sample.mask.sum()
        output_variance, loadings = moments[-1, -1], moments.at[-1].set(0)
        size = columns.shape[1]
        to_phi, raw_inputs = loadings[:, :size] * in_phi, loadings[:, size:-1]

        phi = to_phi @ (regression.basis.transform @ loadings[1:-1, -1])
        white = raw_inputs @ basis.transform
        projection = phi @ white
        centre = white @ projection
        unit = jnp.linalg.norm(phi - centre)
        unit *= unit > _NO_VARIATION * jnp.sqrt(output_variance)
        chart = Chart(
            basis.transform @ projection, basis.transform * unit, white.T @ raw_inputs / unit
        )
        return FirstStage(regression, to_phi, centre, unit, chart)

    def implied(self, solved: Coefficients) -> tuple[Array, Array]:
        """Productivity at the chart's centre and the residual, as loadings on the rows."""
        return (self.to_phi @ solved.slopes - self.centre) / self.unit, solved.residual / self.unit
