"""The form of the production function: Cobb-Douglas, translog or the user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Log output, from one row's log inputs and the coefficients.
Function: TypeAlias = Callable[[Array, Array], Array]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Technology:
    """Output as a function of k inputs, plus a linear part in any controls.

    Arrays of variables are (k + controls) x rows. The coefficients are the k first-order ones, the
    controls' and any second-order ones; or the controls', then those of the user's function.
    """

    form: str | Function
    inputs: int
    rough_coefficients: tuple[float, ...]  # all of them; a user's function is judged there

    @property
    def is_linear(self) -> bool:
        """Whether output is linear in the coefficients, as in a Cobb-Douglas or a translog."""
        return isinstance(self.form, str)

    def features(self, variables: Array, mean: Array) -> Array:
        """What `output` takes. A translog's first-order terms are its slopes at `mean`."""
        if self.form != "translog":
            return variables
        left, right = np.triu_indices(self.inputs)
        centred = variables - mean[:, None]
        products = centred[left] * centred[right] - (mean[left] * mean[right])[:, None]
        return jnp.vstack([variables, products])

    def in_all_inputs(self, coefficients: Array) -> Array:
        """If its inputs are relative to a further one: the controls' coefficients and any
        second-order ones, from those, with the further input's terms among them."""
        if self.form != "translog":
            return coefficients
        own = np.triu_indices(self.inputs)
        every = np.triu_indices(self.inputs + 1)
        controls, second = jnp.split(coefficients, [len(coefficients) - len(own[0])])
        relative = np.hstack([np.eye(self.inputs), -np.ones((self.inputs, 1))])
        form = relative.T @ jnp.zeros((self.inputs,) * 2).at[own].set(second) @ relative
        return jnp.append(controls, (form + form.T - jnp.diag(jnp.diagonal(form)))[every])

    def output(self, features: Array, coefficients: Array) -> Array:
        """The log output that the inputs and controls explain, in each row."""
        if isinstance(self.form, str):
            return coefficients @ features
        controls = len(features) - self.inputs
        own = jax.vmap(self.form, (1, None))(features[: self.inputs], coefficients[controls:])
        return own + coefficients[:controls] @ features[self.inputs :]

    def gradient(self, features: Array) -> Array:
        """Coefficients x rows: how output changes with each, at the rough ones."""
        if self.is_linear:
            return features
        return jax.jacfwd(self.output, 1)(features, jnp.array(self.rough_coefficients)).T

    def elasticities(self, variables: Array, mean: Array, coefficients: Array) -> Array:
        """The output elasticities of the k inputs, as k x rows."""
        if self.form == "cobb-douglas":
            return jnp.tile(coefficients[: self.inputs, None], (1, variables.shape[1]))

        def total(variables: Array) -> Array:
            return self.output(self.features(variables, mean), coefficients).sum()

        return jax.grad(total)(variables)[: self.inputs]
