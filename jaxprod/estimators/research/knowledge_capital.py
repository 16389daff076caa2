"""Griliches's (1979) knowledge capital."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.errors import JaxprodWarning, OptionError
from jaxprod.estimators.base import option
from jaxprod.estimators.research.labour_demand import InvertedLabourDemand
from jaxprod.options import check_number
from jaxprod.parts.law_of_motion import Terms, complete_terms


@dataclass(frozen=True, kw_only=True)
class KnowledgeCapital(InvertedLabourDemand):
    """R&D adds to a stock, whose logarithm is one more input; productivity itself is exogenous.

    It is estimated as `DoraszelskiJaumandreu` is, on the rows where the stock is positive.
    """

    depreciation: float = option(0.15, "the share of the stock that is lost each period")
    growth: float = option(0.05, "of R&D before the firm's first period, for the first stock")

    short_name: ClassVar[str] = "knowledge-capital"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("depreciation", check_number("depreciation", self.depreciation, 0))
        self._store("growth", check_number("growth", self.growth))
        if self.depreciation > 1 or self.depreciation + self.growth <= 0:
            raise OptionError("depreciation must be at most 1, and its sum with growth positive.")

    def parameter_names(self) -> Sequence[str]:
        return self._solved_names

    @property
    def _lost_pairs(self) -> str:
        return "the stock is zero, or a lag or an instrument is missing"

    @property
    def _stock_names(self) -> tuple[str, ...]:
        return ("knowledge",)

    @property
    def _terms(self) -> Terms:
        return complete_terms(1, self.markov_degree)

    def _sample_remarks(self, sample: Sample) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        known, lag = ~np.isnan(np.asarray(sample["research"])[:, 0]), np.asarray(sample.lag)
        starts = np.asarray(sample.firm)[known & ~((lag >= 0) & known[lag])]
        restarts = len(starts) - len(np.unique(starts))
        note = (
            f"In {restarts:,} rows the stock of knowledge starts again, from that period's R&D "
            "alone, after a gap or a missing value."
        )
        return [(None, note)] * bool(restarts)

    def _stocks(self, sample: Sample) -> tuple[Sample, Array]:
        """At the start of each period. Where R&D is not known, the stock starts again."""

        def advance(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            spending, follows = row
            fresh = spending / (self.depreciation + self.growth)
            stock = jnp.where(follows & ~jnp.isnan(carried), carried, fresh)
            return (1 - self.depreciation) * stock + spending, stock

        rows = sample["research"][:, 0], sample.lag >= 0
        stock = jax.lax.scan(advance, jnp.array(jnp.nan), rows)[1]
        positive = sample.mask & (stock > 0)
        return replace(sample, mask=positive), jnp.log(jnp.where(positive, stock, 1))[:, None]
