"""Estimators written as a user would write them, against the public interface alone."""

from dataclasses import dataclass

import jax.numpy as jnp

import jaxprod as jp


@dataclass(frozen=True, kw_only=True)
class Mean(jp.Estimator):
    of: tuple[str, ...] = jp.role("the variables", least=1)
    status: int = jp.option(0, "the status to report")

    def parameter_names(self):
        return self.of

    def estimate(self, data, weights):
        return jp.Estimate(jnp.average(data["of"], 0, data.row_weights(weights)), self.status)
