"""The roles, names and warnings of the estimators that correct for demand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxprod.data.samples.markets import FEWEST_MARKETS
from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.errors import IdentificationWarning, JaxprodWarning, listing
from jaxprod.estimators.base import Estimator, check_partition, partition, role
from jaxprod.estimators.common.requirements import require_indicators
from jaxprod.parts.demand import Demand


@dataclass(frozen=True, kw_only=True)
class DemandShifted(Estimator):
    """The roles that describe demand, and the parameters that follow from them."""

    industry_output: str = role(
        "log output of the firm's industry or segment", least=1, most=1, logs=True
    )
    segments: Sequence[str] = partition(
        "i.name, or 0/1 columns: segments with demand elasticities of their own"
    )
    products: str = role("log of the number of products that the firm makes", most=1, logs=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_partition("segments", self.segments)

    def check_values(self, selection: Selection) -> None:
        super().check_values(selection)
        require_indicators(selection, "segments", self.segments)

    def _sample_remarks(self, sample: Sample) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        return [*super()._sample_remarks(sample), *shared_shocks(sample, self.industry_output)]

    @property
    def _demand_columns(self) -> tuple[str, ...]:
        """Their names: products, all segments but the first, then industry output in each."""
        products = (self.products,) if self.products else ()
        return (*products, *self.segments[1:], *self._by_segment(self.industry_output))

    @property
    def _demand(self) -> Demand:
        return Demand(max(len(self.segments), 1))

    def _by_segment(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}: {segment}" for segment in self.segments) or (name,)

    def _corrected_names(self, inputs: Sequence[str], others: Sequence[str]) -> tuple[str, ...]:
        """`others` are the coefficients that come between the inputs' and the demand columns'."""
        return (
            *inputs,
            *self._by_segment("demand_elasticity"),
            *self._by_segment("markup"),
            *(f"revenue: {name}" for name in inputs),
            *others,
            *self._demand_columns,
        )


def shared_shocks(sample: Sample, name: str) -> list[tuple[type[JaxprodWarning] | None, str]]:
    """A warning if industry output shows several industries, and errors are not clustered."""
    cluster = sample.sampling.cluster
    if cluster is not None and (sample.owner is None or (cluster != sample.owner).any()):
        return []
    usable = np.asarray(sample.mask)
    period = np.asarray(sample.period)[usable]
    output = np.asarray(sample["industry_output"])[usable]
    distinct = len(np.unique(np.column_stack([period, output]), axis=0))
    if distinct == len(np.unique(period)):
        note = (
            f"{name!r} differs only between periods. Its standard error, and the markup's, hold "
            "only if the firms share no other shock."
        )
        return [(None, note)]
    message = (
        f"The firms of an industry share {name!r}, and errors are clustered by firm. If they share "
        "shocks too, those of the markup and of the rescaled elasticities are too small. The "
        f"default clusters by industry if each demand elasticity has {FEWEST_MARKETS} of them."
    )
    return [(JaxprodWarning, message)]


def demand_remarks(params: Mapping[str, float]) -> list[tuple[type[JaxprodWarning] | None, str]]:
    """A warning if an estimated markup is not above 1."""
    odd = [name for name, value in params.items() if name.split(":")[0] == "markup" and value <= 1]
    message = (
        f"{listing(odd)} is not above 1, which no firm that faces such demand would choose, so the "
        "rescaled elasticities mean little. Industry output may vary too little, or with supply."
    )
    return [(IdentificationWarning, message)] if odd else []
