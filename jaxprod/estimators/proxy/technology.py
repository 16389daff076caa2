"""The form of the production function: Cobb-Douglas, translog or the user's own."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Log output, from one row's log inputs and the coefficients.
Function: TypeAlias = Callable[[Array, Array], Array]


def second_order_names(inputs: Sequence[str]) -> list[str]:
    """The translog's squares and products."""
    pairs = combinations_with_replacement(inputs, 2)
    return [f"{left}^2" if left == right else f"{left}*{right}" for left, right in pairs]


class Technology(NamedTuple):
    """Output as a function of k inputs, plus a linear part in any controls.

    Arrays of variables are (k + controls) x rows. The coefficients are the k first-order ones, the
    controls' and any second-order ones; or the controls', then those of the user's function.
    """

    form: str | Function
    inputs: int

    def features(self, variables: Array, mean: Array) -> Array:
        """What `output` takes. A translog's first-order terms are its slopes at `mean`."""
        if self.form != "translog":
            return variables
        left, right = np.triu_indices(self.inputs)
        centred = variables - mean[:, None]
        return jnp.vstack(
            [variables, centred[left] * centred[right] - (mean[left] * mean[right])[:, None]]
        )

    def output(self, features: Array, coefficients: Array) -> Array:
        """For each row."""
        if isinstance(self.form, str):
            return coefficients @ features
        controls = len(features) - self.inputs
        own = jax.vmap(self.form, (1, None))(features[: self.inputs], coefficients[controls:])
        return own + coefficients[:controls] @ features[self.inputs :]

    def gradient(self, features: Array, coefficients: Array) -> Array:
        """Coefficients x rows: how output changes with each."""
        if isinstance(self.form, str):
            return features
        return jax.jacfwd(self.output, 1)(features, coefficients).T

    def elasticities(self, variables: Array, mean: Array, coefficients: Array) -> Array:
        """k x rows."""

        def total(variables: Array) -> Array:
            return self.output(self.features(variables, mean), coefficients).sum()

        return jax.grad(total)(variables)[: self.inputs]
