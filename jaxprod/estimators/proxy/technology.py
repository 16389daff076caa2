"""The form of the production function: Cobb-Douglas, translog or the user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.parts.equations.language import Data

# Log output, from one row's log inputs and the coefficients.
Function: TypeAlias = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Technology:
    """Output as a function of a table of k inputs.

    Its coefficients are the k `first` ones and, as `further` ones, a translog's of second order.
    A user's function has only further ones.
    """

    form: str | Function
    rough: tuple[float, ...] = ()  # a user's coefficients

    def at(self, d: Data, inputs: Array, first: Array, further: Array) -> tuple[Array, Array]:
        """Each row's log output, and the elasticities. A translog's `first` are at the mean."""
        if self.form == "cobb-douglas":
            return inputs @ first, first
        if not isinstance(self.form, str):
            return jax.vmap(jax.value_and_grad(self.form), (0, None))(inputs, further)
        centred, mean, *_ = d.centre(inputs)
        output = (centred + mean) @ first + (_products(centred) - _products(mean)) @ further
        return output, first + centred @ jnp.tensordot(further, _curvatures(len(first)), 1)

    def terms(self, d: Data, dated: Array, inputs: Array, controls: Array) -> list[Array]:
        """How output would change with each coefficient, if the `inputs` were those `dated`."""
        if self.form == "cobb-douglas":
            return [dated, controls]
        if isinstance(self.form, str):
            return [dated, controls, _products(dated - d.centre(inputs).mean)]
        return [controls, jax.vmap(jax.grad(self.form, 1), (0, None))(dated, jnp.array(self.rough))]

    def in_all_inputs(self, further: Array, inputs: int) -> Array:
        """If its inputs are relative to one more: the `further` ones, with that one's too."""
        if self.form != "translog":
            return further
        relative = np.hstack([np.eye(inputs), -np.ones((inputs, 1))])
        left, right = np.triu_indices(inputs + 1)
        whole = (relative.T @ _curvatures(inputs) @ relative)[:, left, right]
        return further @ (whole / (1 + (left == right)))


def _products(x: Array) -> Array:
    left, right = np.triu_indices(x.shape[-1])
    return x[..., left] * x[..., right]


def _curvatures(inputs: int) -> np.ndarray:
    """For each of the `_products`, its second derivatives."""
    left, right = (np.eye(inputs)[each] for each in np.triu_indices(inputs))
    return left[:, :, None] * right[:, None] + right[:, :, None] * left[:, None]
