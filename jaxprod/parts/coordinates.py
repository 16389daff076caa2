"""The units in which a last stage is solved, so that those of the data do not matter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxprod.numerics.absorbing import Absorbed
from jaxprod.numerics.basis import orthonormal_basis
from jaxprod.numerics.products import centred
from jaxprod.numerics.solver import Chart


class Coordinates(NamedTuple):
    """A point x stands for d coefficients, and productivity is measured in `unit`s."""

    chart: Chart  # centred on least squares, and scaled so that productivity has variance 1 + x @ x
    unit: Array  # the spread of productivity at the centre
    identified: Array  # d: the column takes part in no linear relation
    adds: Array  # for each of the other columns: it adds something to all before it

    @staticmethod
    def build(
        features: Array, others: Array, target: Array, mask: Array, absorbed: Absorbed | None = None
    ) -> "Coordinates":
        """For productivity `target` - `features` @ coefficients, beside `others`, say dummies."""
        count = features.shape[1]
        share = mask / mask.sum()
        wider = orthonormal_basis(jnp.hstack([features, others]), mask)
        basis = wider.leading(count)
        white = basis(features)
        target = target - share @ target
        projection = (share * target) @ white
        unit = jnp.sqrt(share @ (target - white @ projection) ** 2)
        inverse = (white.T * share) @ (features - basis.mean) / unit
        chart = Chart(basis.transform @ projection, basis.transform * unit, inverse)
        if absorbed is not None:  # only variation within a level identifies anything
            columns = centred(jnp.hstack([features, others]), mask)[0][:, 1:]
            wider = orthonormal_basis(absorbed.removed(columns.T, share).T, mask)
        return Coordinates(chart, unit, wider.identified[:count], wider.independent[count:])

    def provided(self, informative: Array) -> "Coordinates":
        """No coefficient is identified unless `informative`. A more specific fault comes first."""
        return self._replace(identified=self.identified & (informative | ~self.identified.all()))

    def widened(self, features: Array, others: Array, mask: Array) -> "Coordinates":
        """With further coefficients, of `features` that least squares says nothing about."""
        wider = orthonormal_basis(jnp.hstack([features, others]), mask)
        basis = wider.leading(count := features.shape[1])
        share = mask / mask.sum()
        inverse = (basis(features).T * share) @ (features - basis.mean) / self.unit
        chart = Chart(
            jnp.pad(self.chart.centre, (0, count)),
            block_diag(self.chart.matrix, basis.transform * self.unit),
            block_diag(self.chart.inverse, inverse),
        )
        identified = jnp.append(self.identified, wider.identified[:count])
        return self._replace(chart=chart, identified=identified)

    def slopes(self, features: Array) -> Array:
        """... x d x rows: how productivity falls with x, from how it does with coefficients."""
        return self.chart.matrix.T @ features / self.unit
