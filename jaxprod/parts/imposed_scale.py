"""Returns to scale r, imposed on a regression by measuring all else relative to the last input.

y = a l + b k  with  a + b = r    is    y - r k = a (l - k)
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference


@dataclass(frozen=True)
class ImposedScale:
    """The regressors begin with the inputs.

    In a `dynamic` regression each variable is followed by its lag, and lagged output comes last.
    """

    returns: float
    inputs: int
    regressors: int
    dynamic: bool = False

    @property
    def left_out(self) -> range:
        """The places of the regressors whose coefficients follow from the others'."""
        each = 1 + self.dynamic
        return range(each * (self.inputs - 1), each * self.inputs)

    def relative(self, regressors: Array, output: Array) -> tuple[Array, Array]:
        """Rows x those that keep a coefficient of their own, and rows x 1 of output."""
        matrix, offset = self._map(0)
        return regressors @ matrix, output - regressors @ offset[:, None]

    def on_sample(self, sample: Sample) -> Sample:
        """The sample, with its `regressors` and `output` taken relative to the last input."""
        regressors, output = self.relative(sample["regressors"], sample["output"])
        changed = {"regressors": regressors, "output": output}
        return replace(sample, variables=sample.variables | changed)

    def coefficients(self, estimated: Array) -> Array:
        """All regressors' coefficients. Any that follow, such as a constant, stay as they are."""
        matrix, offset = self._for(estimated)
        return estimated @ matrix.T + offset

    def flags(self, identified: Array) -> Array:
        """Whether each of all the coefficients is identified, from the estimated ones' flags."""
        return (self._for(identified)[0] != 0) @ ~identified == 0

    def estimate(self, found: Estimate) -> Estimate:
        """An estimate of all the coefficients, from one of those that the restriction leaves."""
        identified = jnp.broadcast_to(found.identified, found.params.shape)
        return Estimate(self.coefficients(found.params), found.status, self.flags(identified))

    def inference(self, found: Inference) -> Inference:
        """The same for an estimate together with its covariance."""
        matrix = jnp.asarray(self._for(found.estimate.params)[0])
        return found._replace(
            estimate=self.estimate(found.estimate).settled(),
            influence=found.influence @ matrix.T,
            cov=matrix @ found.cov @ matrix.T,
        )

    def _for(self, estimated: Array) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return self._map(len(estimated) + 1 + self.dynamic - self.regressors)

    def _map(self, further: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """All coefficients are a matrix times those that are estimated, plus an offset."""
        each = 1 + self.dynamic
        count = self.regressors + further
        matrix = np.eye(count)
        offset = np.zeros(count)
        last = each * (self.inputs - 1)
        for lag in range(each):
            matrix[last + lag, lag:last:each] = -1
        offset[last] = self.returns
        if self.dynamic:  # the lagged inputs' coefficients sum to -r times lagged output's
            matrix[last + 1, self.regressors - 1] = -self.returns
        return np.delete(matrix, self.left_out, axis=1), offset
