"""Least squares on changes."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprod.data.samples.sample import Sample, following
from jaxprod.errors import DataError
from jaxprod.estimators.common.absorbing import AbsorbingEstimator
from jaxprod.estimators.common.linear import LinearEstimator, stata_factor
from jaxprod.estimators.common.requirements import require_consecutive, require_rows
from jaxprod.estimators.linear.firm_effects import WITHIN_ADVICE
from jaxprod.numerics.absorbing import Absorbed
from jaxprod.numerics.estimate import Estimate
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.linear import partial_out
from jaxprod.numerics.products import Products


class _Changes(NamedTuple):
    products: Products
    absorbed: Absorbed | None
    lag: Array
    follows: Array  # rows: it has a change
    owner: Array | None  # where spells take the place of firms, each one's firm

    def gram(self, weights: Array) -> Array:
        if self.absorbed is None:
            return self.products.gram(weights)

        def differenced(values: Array) -> Array:
            return (values - values[:, self.lag]) * self.follows

        each = weights[self.products.group]
        left = self.absorbed.removed_after(differenced, self.products.rows.T, each)
        return (left * each) @ left.T


@dataclass(frozen=True, kw_only=True)
class FirstDifference(LinearEstimator, AbsorbingEstimator):
    """Least squares on each row's change from the period before.

    Differencing removes the constant. With time effects, each period's change has an intercept.
    """

    short_name: ClassVar[str] = "fd"
    identification_advice: ClassVar[str] = WITHIN_ADVICE
    unused_rows: ClassVar[str] = "differencing: no usable row one period earlier"
    _reports_const: ClassVar[bool] = False

    @property
    def _takes_spells(self) -> bool:
        return True

    @property
    def _removes_firm_effects(self) -> bool:
        return True

    def check(self, sample: Sample) -> None:
        coefficients = self._slope_count + self._effect_count(sample)
        require_rows(require_consecutive(sample, "differencing"), coefficients, "changes")
        if len(set(sample.firm[sample.linked].tolist())) < 2:
            raise DataError(
                "Only one firm has usable rows in two consecutive periods. Errors clustered by "
                "firm need at least two."
            )

    def small_sample_factor(self, sample: Sample) -> Array:
        used = following(sample)
        return stata_factor(used, self._slope_count + self.time_effects * used.counts()[2])

    def prepare(self, sample: Sample) -> _Changes:
        levels = self._as_regressed(sample).stack("regressors", "output")
        changes = jnp.hstack([self._time_dummies(sample), levels - levels[sample.lag]])
        follows = following(sample).mask
        products = Products(changes * follows[:, None], sample.firm, sample.nfirms)
        return _Changes(products, sample.absorbed(), sample.lag, follows, sample.owner)

    def prepare_draws(self, data: _Changes) -> _Changes:
        return data if data.absorbed else data._replace(products=data.products.with_blocks())

    def _regress(self, data: _Changes, weights: Array) -> Estimate:
        gram = data.gram(weights)
        named = slice(-self._slope_count, None)
        slopes, kept, _ = partial_out(gram, len(gram) - 1)
        return Estimate(slopes[named, 0], identified=kept[named])

    def _infer_regression(self, sample: Sample, data: _Changes) -> Inference:
        counts = jnp.array(following(sample).counts()[:2])
        return super()._infer_regression(sample, data)._replace(counts=counts)
