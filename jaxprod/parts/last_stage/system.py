"""Any last stage that is not one innovation: equations side by side, each on its own rows."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxprod.parts.lagged_rows import LaggedRows
from jaxprod.parts.last_stage.in_tiles import InTiles, Summed
from jaxprod.parts.last_stage.innovation import Innovation
from jaxprod.parts.last_stage.residuals import Residuals
from jaxprod.parts.last_stage.tabulated import Tabulated, fits_a_table, term_polynomials
from jaxprod.parts.law_of_motion import FittedLaw
from jaxprod.parts.productivity import CurvedProductivity, LinearProductivity


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Condition:
    """One equation. If it `has_law`, the law's terms are yet to be taken from its residual."""

    pairs: LaggedRows
    residual: LinearProductivity | CurvedProductivity
    instruments: Array | None  # l x pairs, of order one; None for least squares
    has_constant: bool = field(default=False, metadata={"static": True})
    has_law: bool = field(default=False, metadata={"static": True})
    fixed_instruments: bool = field(default=False, metadata={"static": True})  # in all draws

    def centred(self, shares: Array) -> Array:
        """The instruments less their intercepts, then any constant."""
        assert self.instruments is not None
        within = self.pairs.intercepts.within(self.instruments, shares)
        return jnp.vstack([within, jnp.ones(len(shares))]) if self.has_constant else within

    def at(self, x: Array, shares: Array) -> Array:
        """Centred instruments leave its intercepts out of the moments anyway."""
        (rows,) = self.residual.at(x)
        if self.instruments is None or self.has_constant:
            return self.pairs.intercepts.within(rows, shares, keeps_level=True)
        return rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """The moments settle the coefficients of its `law` too. Everything is in one unit."""

    conditions: tuple[Condition, ...]
    weights: Array  # firms
    law: Innovation | None = None
    idle: ArrayLike = False  # see `Residuals`

    @property
    def moments(self) -> int:
        """0 for least squares."""
        return sum(
            len(e.instruments) + e.has_constant
            for e in self.conditions
            if e.instruments is not None
        )

    @property
    def linear(self) -> int:
        """How many coefficients its law has."""
        return 0 if self.law is None else len(self.law.law.terms)

    @property
    def is_curved(self) -> bool:
        """Whether some residual is not linear in x, even before the law's terms."""
        return any(isinstance(each.residual, CurvedProductivity) for each in self.conditions)

    def on_rows(self) -> Residuals:
        """One equation's rows after another's. This form is differentiable in the weights."""
        shares = [each.pairs.shares(self.weights) for each in self.conditions]
        instruments = None
        if self.moments:
            instruments = block_diag(*map(Condition.centred, self.conditions, shares))
        columns = Partial(System._columns, self, shares)
        return Residuals(
            columns, jnp.hstack(shares) / len(shares), instruments, self.linear, self.idle
        )

    def tabulated(self, unknowns: int) -> Residuals:
        """The same for a solver, with the moments as polynomials in x, or else summed in tiles."""
        rows, law = self.on_rows(), self.law
        form = None if law is None else law.law
        series = [each.residual for each in self.conditions] + ([law.productivity] if law else [])
        has_level = not self.moments or any(each.has_constant for each in self.conditions)
        if has_level or not all(isinstance(each, LinearProductivity) for each in series):
            return rows
        if all(each.pairs.intercepts.absorbed is None for each in self.conditions):
            rows = self._summed(rows, bool(unknowns) and not fits_a_table(form, unknowns))
        if not fits_a_table(form, unknowns):
            return rows
        terms = term_polynomials(law.law_on_rows, law.productivity) if law else []  # type: ignore[arg-type]
        tables = []
        for each in self.conditions:
            shares = each.pairs.shares(self.weights)
            weighted = each.centred(shares) * shares / len(self.conditions)
            own = terms if each.has_law else [shares[None][:0]] * len(terms)
            tables.append((weighted, each.residual, own))
        return replace(rows, tabulated=Tabulated.build(tables, form, unknowns))  # type: ignore[arg-type]

    def _summed(self, rows: Residuals, in_tiles: bool) -> Residuals:
        """With the instruments' covariance from shared columns, and perhaps the moments too."""
        equations = []
        for each in self.conditions:
            assert each.instruments is not None
            assert isinstance(each.residual, LinearProductivity)
            summed = Summed.build(each.pairs, self.weights, each.instruments, each.residual)
            equations.append((summed, each.has_law))
        covariance = block_diag(*(each.covariance for each, _ in equations)) / len(equations)
        law, tiles = self.law, None
        if in_tiles and law is not None and law.law.lags == 1:
            assert isinstance(law.productivity, LinearProductivity)
            tiles = InTiles.build(equations, law.law_on_rows, law.productivity, law.pairs.extent)
        return replace(rows, covariance=covariance, tabulated=tiles)

    def fitted_law(self, x: Array, linear: Array | None) -> FittedLaw | None:
        """At a point, and the coefficients that the moments gave there."""
        return None if self.law is None else self.law.fitted_law(x, linear)

    def columns(self, shares: list[Array], x: Array) -> list[Array]:
        """For each equation, (1 + q) x its pairs: see `Residuals`."""
        parts = []
        for each, own in zip(self.conditions, shares, strict=True):
            terms = jnp.zeros((self.linear, len(own)))
            if self.law is not None and each.has_law:
                variables = self.law.law_on_rows.variables(self.law.productivity.at(x)[1:])
                terms = self.law.law.columns(variables)
            parts.append(jnp.vstack([each.at(x, own), terms]))
        return parts

    def _columns(self, shares: list[Array], x: Array) -> Array:
        return jnp.hstack(self.columns(shares, x))
