"""A model and a panel as pure functions of the firms' weights, for a user's own JAX program."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxprod.compiling import cache
from jaxprod.data.samples.padding import lengthen
from jaxprod.data.samples.selection import Selection
from jaxprod.engine import programs
from jaxprod.engine.model import Model
from jaxprod.engine.solving import padded, running
from jaxprod.engine.structure import Structure
from jaxprod.errors import OptionError, listing
from jaxprod.numerics.estimate import is_usable

Coefficients = ArrayLike | Sequence[float] | Mapping[str, ArrayLike]


@runtime_checkable
class StatesCriterion(Protocol):
    """A model whose last stage can be evaluated at any coefficients."""

    @property
    def _bound_names(self) -> Sequence[str]:
        """Those of the coefficients that it takes."""

    def _weighting(self, data: Any) -> object:
        """GMM's efficient weights at the fit's solution; None if it needs none."""

    def _moments_at(self, data: Any, weighting: object, at: Array, weights: Array) -> Array:
        """The mean product of the residual and each instrument."""

    def _criterion_at(self, data: Any, weighting: object, at: Array, weights: Array) -> Array:
        """What the estimate minimises."""


class Bound:
    """The result of `model.bind(panel)`. Its methods work under `jit`, `vmap` and `grad`.

    `weights` has one for each of `firms`, and is all ones by default. Every earlier stage is
    estimated again under them.

    Attributes:
        firms: The panel's.
        parameters: The names of the entries of `estimate`.
        coefficients: The names of those that `moments` and `criterion` take, in order.
    """

    def __init__(self, model: Model, selection: Selection) -> None:
        self.firms: pd.Index[Any] = selection.panel.firms
        self.parameters = tuple(model.parameter_names())
        self.coefficients = tuple(model._bound_names if isinstance(model, StatesCriterion) else ())
        if selection.sample.one_series:
            raise OptionError("bind is for a panel, and this is one firm's time series.")
        self._model, self._selection = model, selection
        self._bare = Structure.of(model).model
        self._sample = sample = padded(model, selection.sample)
        self._data = running(model, sample)(programs.prepare, self._bare, sample)
        # Firms that padding adds take the weight of the first, times 0.
        self._places = lengthen(selection.firms, sample.nfirms, 0)
        sampled = selection.sample.sampling.weights
        own = np.ones(len(selection.firms)) if sampled is None else sampled
        self._sampled = lengthen(own, sample.nfirms, 0)
        self._programs: dict[str, Callable[..., Array]] = {}

    def __repr__(self) -> str:
        return f"<{type(self._model).__name__} bound to {len(self.firms):,} firms>"

    def estimate(self, weights: ArrayLike | None = None) -> Array:
        """The parameters, as a fit chooses them; NaN if it fails."""

        def parameters(data: Any, weights: Array) -> Array:
            found = self._bare.estimate(data, weights).settled()
            return jnp.where(is_usable(found.status), found.params, jnp.nan)

        return self._call("estimate", parameters, weights)

    def moments(self, coefficients: Coefficients, weights: ArrayLike | None = None) -> Array:
        """Each instrument's mean product with the residual, net of the intercepts."""
        return self._of_last_stage("_moments_at", coefficients, weights)

    def criterion(self, coefficients: Coefficients, weights: ArrayLike | None = None) -> Array:
        """What the last stage minimises. With spare moments, GMM's weights are the fit's."""
        return self._of_last_stage("_criterion_at", coefficients, weights)

    def _of_last_stage(self, name: str, given: Any, weights: ArrayLike | None) -> Array:
        if not (self.coefficients and isinstance(self._bare, StatesCriterion)):
            raise OptionError(
                f"{type(self._model).__name__} has no moments or criterion in its coefficients "
                "to hand out. Use estimate."
            )
        if isinstance(given, Mapping | pd.Series) and set(self.coefficients) <= set(given.keys()):
            given = [given[each] for each in self.coefficients]
        if isinstance(given, Mapping) or np.shape(given := _array(given)) != (
            len(self.coefficients),
        ):
            raise OptionError(f"Give a value for each of {listing(self.coefficients, 30)}.")
        method, weighting = getattr(self._bare, name), self._weighting
        return self._call(name, lambda data, w, at: method(data, weighting, at, w), weights, given)

    @cached_property
    def _weighting(self) -> object:
        return cache.run(_weighting, self._bare, self._data)

    def _call(
        self, name: str, function: Callable[..., Array], weights: ArrayLike | None, *others: Array
    ) -> Array:
        weights = _array(np.ones(len(self.firms)) if weights is None else weights)
        if weights.shape != (len(self.firms),):
            raise OptionError(
                f"weights needs one for each of the panel's {len(self.firms):,} firms, and has the "
                f"shape {weights.shape}. For several draws, use jax.vmap."
            )

        def whole(data: Any, weights: Array, *others: Array) -> Array:
            return function(data, weights[self._places] * self._sampled, *others)

        program = self._programs.setdefault(name, jax.jit(whole))
        return _in_double(partial(program, self._data))(weights, *others)


def _weighting(model: StatesCriterion, data: Any) -> object:
    return model._weighting(data)


def _array(values: Any) -> Array:
    return jnp.asarray(values, float)


def _in_double(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a program in single precision. JAX would take the derivatives in that too."""
    if jax.config.values["jax_enable_x64"]:
        return function

    @jax.custom_jvp
    def single(*given: Array) -> Array:
        with jax.enable_x64(True):
            return function(*(each.astype(jnp.float64) for each in given)).astype(jnp.float32)

    @partial(single.defjvp, symbolic_zeros=True)
    def change(given: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
        moving = (n for n, each in enumerate(changes) if not isinstance(each, SymbolicZero))
        moves = (_in_double(jax.jacrev(function, n))(*given) @ changes[n] for n in moving)
        return (value := single(*given)), sum(moves, jnp.zeros_like(value))

    return single
