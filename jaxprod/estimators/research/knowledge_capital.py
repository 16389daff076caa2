"""Griliches's (1979) knowledge capital."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.panels.panel import Flags
from jaxprod.data.samples.sample import Sample
from jaxprod.errors import JaxprodWarning, OptionError
from jaxprod.estimators.base import option
from jaxprod.estimators.research.instruments import Research
from jaxprod.estimators.research.labour_demand import InvertedLabourDemand
from jaxprod.options import check_choice, check_number
from jaxprod.parts.equations.language import Law
from jaxprod.parts.law_of_motion import Terms, complete_terms

Form = Literal["markov", "basic", "hall-hayashi"]


@dataclass(frozen=True, kw_only=True)
class KnowledgeCapital(InvertedLabourDemand):
    """R&D adds to a stock of knowledge, to which output has the elasticity `knowledge`.

    It is estimated as `DoraszelskiJaumandreu` is. In the `form` "markov" the log stock is one more
    input, beside an exogenous productivity. In "basic" there is no such productivity. In
    "hall-hayashi" knowledge is productivity itself, which is linear in its lag and in log R&D.
    """

    depreciation: float = option(0.15, "the share of the stock that is lost each period")
    growth: float = option(0.05, "of R&D before the firm's first period, for the first stock")
    form: Form = option("markov", "markov, basic or hall-hayashi")
    zero_stock: Literal["drop", "intercept"] = option(
        "drop", "rows with no stock: drop them, or give them an intercept of their own"
    )
    # The article's cubic draws capital's elasticity towards 0, even with a thousand firms.
    quadratic: bool = option(True, "cut the instruments' polynomial down to a quadratic")

    short_name: ClassVar[str] = "knowledge-capital"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store("depreciation", check_number("depreciation", self.depreciation, 0))
        self._store("growth", check_number("growth", self.growth))
        if self.depreciation > 1 or self.depreciation + self.growth <= 0:
            raise OptionError("depreciation must be at most 1, and its sum with growth positive.")
        check_choice("form", self.form, get_args(Form))
        check_choice("zero_stock", self.zero_stock, ("drop", "intercept"))
        check_choice("quadratic", self.quadratic, (False, True))
        self._require_polynomial(form=self.form != "markov")

    def parameter_names(self) -> Sequence[str]:
        of_law = ("knowledge", "persistence") if self.form == "hall-hayashi" else ()
        return (*self._solved_names, *of_law)

    @property
    def _instrument_degree(self) -> int:
        return super()._instrument_degree - self.quadratic

    @property
    def _draws_repeat_bias(self) -> bool:
        return self._is_polynomial and self.quadratic

    @property
    def _keeps_zero_stock(self) -> bool:
        return self.zero_stock == "intercept"

    @property
    def _lost_pairs(self) -> str:
        if self._keeps_zero_stock or not self._stock_names:
            return super()._lost_pairs
        return "the stock is zero, or a lag or an instrument is missing"

    @property
    def _stock_names(self) -> tuple[str, ...]:
        if self.form == "hall-hayashi":
            return ()
        return ("knowledge", "has knowledge") if self._keeps_zero_stock else ("knowledge",)

    @property
    def _terms(self) -> Terms:
        if self.form == "hall-hayashi":  # the intercept for R&D frees it from R&D's currency
            return ((1, 0, 0), (0, 1, 0), (0, 1, 1))
        return complete_terms(1, self.markov_degree) if self.form == "markov" else ()

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array] | None:
        return super()._timed_inputs(sample) if self._terms else None

    def _of_law(self, g: Law, research: Research) -> dict[str, Any]:
        if self.form != "hall-hayashi":
            return {}
        persistence = g.coefficients[0]
        knowledge = self._effect_of_research(g, research) / (1 - persistence)
        return {"report": {"knowledge": knowledge, "persistence": persistence}}

    def _sample_remarks(self, sample: Sample) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        starts = np.asarray(sample.firm)[first_known(sample)]
        restarts = len(starts) - len(np.unique(starts))
        note = (
            f"In {restarts:,} rows the stock of knowledge starts again, from that period's R&D "
            "alone, after a gap or a missing value."
        )
        return [(None, note)] if restarts and self._stock_names else []

    def _stocks(self, sample: Sample) -> Array:
        """At the start of each period. Where R&D is not known, the stock starts again."""
        if not self._stock_names:
            return super()._stocks(sample)

        def advance(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            spending, follows = row
            fresh = spending / (self.depreciation + self.growth)
            stock = jnp.where(follows & ~jnp.isnan(carried), carried, fresh)
            return (1 - self.depreciation) * stock + spending, stock

        rows = sample["research"][:, 0], sample.lag >= 0
        stock = jax.lax.scan(advance, jnp.array(jnp.nan), rows)[1]
        positive = sample.mask & (stock > 0)
        logs = jnp.log(jnp.where(positive, stock, 1))
        if self._keeps_zero_stock:
            known = sample.mask & ~jnp.isnan(stock)
            return jnp.where(known[:, None], jnp.column_stack([logs, positive]), jnp.nan)
        return jnp.where(positive, logs, jnp.nan)[:, None]


def first_known(sample: Sample) -> Flags:
    """The rows at which a stock starts: R&D is known there, and not a period earlier."""
    known = ~np.isnan(np.asarray(sample["research"])[:, 0])
    lag = np.asarray(sample.lag)
    return np.asarray(known & ~((lag >= 0) & known[lag]))
