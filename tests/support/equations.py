"""Estimators as a user would write them."""

import jaxprod as jp

UNIT = {"l": (0, 1), "k": (0, 1)}


def acf(d, b):
    phi = d.fitted(d.y, on=[d.l, d.k, d.m], degree=3)
    omega = phi - b.l * d.l - b.k * d.k
    xi = d.innovation(omega, degree=3)
    return jp.Moments(
        xi, instruments=[d.lag(d.l), d.k], productivity=omega, elasticities={"l": b.l, "k": b.k}
    )


def model_of(equations, variables="y l k m", coefficients=UNIT, **options):
    names = variables.split() if isinstance(variables, str) else variables
    return jp.MomentModel(equations, variables=names, coefficients=coefficients, **options)
