"""A sample arranged for both stages: everything that no weight changes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.data.sample import Sample
from jaxprod.estimators.proxy.first_stage import FirstStage
from jaxprod.estimators.proxy.law_of_motion import PairedColumns
from jaxprod.numerics.basis import Basis, orthonormal_basis
from jaxprod.numerics.polynomial import monomials
from jaxprod.numerics.power_sums import padded_length


class ProxyData(NamedTuple):
    """The first stage's regression, and the second stage's rows."""

    first: FirstStage
    pairs: PairedColumns
    identified: Array  # parameters
    pairs_per_firm: Array  # firms

    @staticmethod
    def build(sample: Sample, dummies: Array, degree: int, uses_moments: bool) -> "ProxyData":
        """With `uses_moments`, the free inputs join the sieve and the second stage."""
        in_sieve = ("free", "state") if uses_moments else ("state",)
        inputs = sample.stack(*in_sieve, "controls")
        early = sample["free"][:, :0] if uses_moments else sample["free"]

        # Any affine map of the variables spans the same polynomial, and uncorrelated ones keep
        # its high powers far from collinear.
        variables = sample.stack(*in_sieve, "proxy")
        wider = orthonormal_basis(variables, sample.mask)
        sieve = monomials(wider(variables), degree)[:, 1:]
        # A basis that ends in the proxy both whitens the inputs and tests that the proxy adds
        # to them. The sieve's will do, unless there are other columns.
        if dummies.size or sample["controls"].size:
            wider = orthonormal_basis(jnp.hstack([inputs, dummies, sample["proxy"]]), sample.mask)
        basis = wider.leading(inputs.shape[1])

        # The named columns come last, so that any linear relation shows up in one of them.
        blocks = [sieve, dummies, sample["controls"], early]
        in_phi = np.repeat([True, False, True, False], [block.shape[1] for block in blocks])
        first = FirstStage.build(sample, jnp.hstack(blocks), jnp.array(in_phi), inputs, basis)

        # A useless proxy leaves every input unidentified; a more specific fault is named first.
        informative = wider.independent[-sample["proxy"].shape[1] :].any() & (first.unit > 0)
        identified = jnp.append(
            first.regression.basis.identified[len(in_phi) - early.shape[1] :],
            basis.identified & (informative | ~basis.identified.all()),
        )
        pairs = _pairs(sample, first, inputs, basis, bool(dummies.size), uses_moments)
        per_firm = jnp.zeros(sample.nfirms).at[pairs.firm].add(pairs.mask)
        return ProxyData(first, pairs, identified, per_firm)


def _pairs(
    sample: Sample,
    first: FirstStage,
    inputs: Array,
    basis: Basis,
    time_effects: bool,
    instrumented: bool,
) -> PairedColumns:
    count = len(sample.linked)
    now = jnp.pad(sample.linked, (0, padded_length(count) - count), mode="edge")
    before = sample.lag[now]
    white, standard = basis(inputs), (inputs - basis.mean) / basis.scale
    is_free = np.arange(inputs.shape[1]) < sample["free"].shape[1]
    instruments = jnp.where(is_free, standard[before], standard[now])
    return PairedColumns(
        firm=sample.firm[now],
        mask=sample.mask[now] & sample.mask[before] & (jnp.arange(len(now)) < count),
        intercepts=sample.period_dummies()[now] if time_effects else jnp.ones((len(now), 1)),
        instruments=instruments if instrumented else instruments[:, :0],
        inputs=white[now],
        lagged_inputs=white[before],
        columns=first.regression.rows[now],
        lagged_columns=first.regression.rows[before],
    )
