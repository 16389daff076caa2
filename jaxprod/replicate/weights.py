"""Bootstrap weights. Random draw i depends on the seed and on i, and on nothing else."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxprod.compiling import cache
from jaxprod.data.files.fingerprint import Rounded, digest
from jaxprod.data.samples.padding import rung
from jaxprod.data.samples.selection import Selection
from jaxprod.data.samples.survey import FEWEST_FIRMS, few_clusters
from jaxprod.errors import BootstrapWarning, OptionError, listing, warn_caller
from jaxprod.machine import Device, usable_devices
from jaxprod.numerics import backend
from jaxprod.options import check_choice, check_integer
from jaxprod.replicate.keys import MOST_RUNS, check_seed, run_key
from jaxprod.replicate.other_firms import PanelWeights, units_of

DEFAULT_DRAWS = 1000
SCHEMES = ("resample", "bayesian")


class Scheme(NamedTuple):
    """Where a bootstrap's weights come from."""

    # From draw numbers and a width of at least the firms, to draws x width weights.
    weights: Callable[[NDArray[np.int64], int], ArrayLike]
    draws: int
    cluster: NDArray[np.intp]  # for each firm of the sample, the unit that is drawn
    description: str
    specification: Callable[[], dict[str, Any]]  # what a store must find unchanged
    # From draw numbers to draws x all of the panel's firms, whether or not the fit uses them.
    for_panel: Callable[[NDArray[np.int64]], NDArray[np.float64]]
    caution: str = ""  # if too few units are drawn


def choose_scheme(
    selection: Selection,
    weights: Any,
    draws: int | None,
    seed: int | None,
    cluster: str | None,
    block_length: int | None,
    everyone: bool = False,
) -> Scheme:
    """Check the arguments of `Fit.bootstrap`, and turn them into a source of weights.

    With `everyone`, all of the panel's firms are drawn, so that models that use different ones
    still share their draws.
    """
    firms = np.arange(selection.sample.nfirms)
    one_series = selection.sample.one_series
    if one_series and not (isinstance(weights, str) and weights == "resample" and cluster is None):
        raise OptionError(
            "One firm's time series is resampled in blocks of periods. Leave out weights and "
            "cluster; block_length sets the length."
        )
    if block_length is not None and not one_series:
        raise OptionError("block_length is for one firm's time series. A panel draws whole firms.")
    if not isinstance(weights, str):
        if (draws, seed, cluster) != (None, None, None):
            raise OptionError(
                "An array of weights fixes the draws: leave out draws, seed, cluster."
            )
        matrix = _checked_matrix(weights, selection.panel.firms)
        used = matrix[:, selection.firms]
        return Scheme(
            lambda numbers, width: np.pad(used[numbers], ((0, 0), (0, width - len(firms)))),
            len(used),
            selection.owners,
            "given weights",
            lambda: {"weights": Rounded.of(used)},
            lambda numbers: matrix[numbers],
        )

    check_choice("weights", weights, SCHEMES)
    draws = check_integer("draws", DEFAULT_DRAWS if draws is None else draws, 2, MOST_RUNS)
    seed = check_seed(0 if seed is None else seed)
    cluster = selection.survey.cluster if cluster is None else cluster
    units = selection.owners if cluster is None else selection.clusters(cluster)
    count = int(units.max()) + 1
    if caution := "" if one_series else _too_few(count, cluster):
        warn_caller(caution, BootstrapWarning)
    # Spells in several clusters are drawn apart, which the panel's firms cannot be.
    everyone = everyone and not one_series and (cluster is None or selection.sample.owner is None)
    if everyone:
        drawn = units_of(selection, cluster)
        units, count = drawn[selection.firms], int(drawn.max()) + 1
    verb = "resampling" if weights == "resample" else "exponential weights on"
    description = f"{verb} {count:,} values of {cluster or selection.panel.firm}"
    if cluster is not None and selection.cluster_notes(cluster):
        description += " (each firm's most frequent)"
    block, extra = 1, {}
    if one_series:
        block = default_block_length(count) if block_length is None else block_length
        block = check_integer("block_length", block, 1, max(count // 2, 1))
        description = f"resampling {count:,} periods in moving blocks of {block}"
        extra = {"block_length": block}
    random = RandomWeights(weights, seed, units, count, block)
    for_panel = PanelWeights(random, selection.firms, units_of(selection, cluster), weights, seed)
    if everyone:
        for_all = RandomWeights(weights, seed, drawn, count, 1)
        for_panel = replace(for_panel, drawn=for_all, firms=np.arange(len(drawn)))
    return Scheme(
        random,
        draws,
        units,
        f"{description}, seed {seed}",
        lambda: {"weights": weights, "seed": seed, "clusters": digest(units)} | extra,
        for_panel,
        caution,
    )


def _too_few(count: int, cluster: str | None) -> str:
    if cluster:
        return few_clusters(count, cluster, "a bootstrap's errors and intervals")
    if count < FEWEST_FIRMS:
        return f"A bootstrap of only {count} firms gives errors that may be far too small."
    return ""


def default_block_length(periods: int) -> int:
    """The cube root, which is the rate that is best for a variance."""
    return max(round(periods ** (1 / 3)), 1)


@dataclass
class RandomWeights:
    """Weights drawn for `count` units, of which each firm belongs to one."""

    scheme: str
    seed: int
    unit_of_firm: NDArray[np.intp]
    count: int
    block: int
    _programs: dict[tuple[int, int, Device], Callable[..., Array]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_programs": {}}

    def __call__(self, numbers: NDArray[np.int64], width: int) -> Array:
        """Draws x `width`. Columns beyond the firms are 0."""
        # Room for more units than there are, so that their count is no reason to compile again.
        room = width if self.count <= width else rung(self.count, width)
        firms, unit = len(self.unit_of_firm), None
        if self.count != firms or (self.unit_of_firm != np.arange(firms)).any():
            unit = np.pad(self.unit_of_firm, (0, width - firms), constant_values=room)
        arguments = np.int64(self.seed), numbers, np.int64(self.count), unit
        kind = len(numbers), width, usable_devices()[0]
        if kind not in self._programs:
            static = self.scheme, room, self.block
            self._programs[kind] = cache.program(_random_weights, static, *arguments)
        return self._programs[kind](*arguments)


def _random_weights(
    static: tuple[str, int, int], seed: Array, numbers: Array, count: Array, unit: Array | None
) -> Array:
    scheme, room, block = static

    def one(key: Array) -> Array:
        weights = weights_from_key(key, scheme, room, block, count)
        return weights if unit is None else jnp.append(weights, 0)[unit]

    # A longer array of random numbers begins with the same ones, so `room` changes no draw.
    return backend.for_each(one, jax.vmap(run_key, (None, 0))(seed, numbers))


def weights_from_key(
    key: Array, scheme: str, units: int, block: int = 1, live: ArrayLike | None = None
) -> Array:
    """One draw's weights.

    "resample" counts how often a unit comes up in `units` picks with replacement, made in runs of
    `block` neighbours. "bayesian" gives each an exponential weight, scaled to a mean of one.
    If only the first `live` units exist, they get what they would get alone.
    """
    live = units if live is None else live
    exists = jnp.arange(units) < live
    if scheme == "bayesian":
        weights = jax.random.exponential(key, (units,))
        return exists * weights / weights.mean(where=exists)
    # Half the random bits of `randint`, with a relative bias of units / 2**52.
    uniform = jax.random.uniform(key, (-(-units // block), 1))
    picks = (uniform * (live - block + 1)).astype(jnp.int32) + np.arange(block, dtype=np.int32)
    return jnp.zeros(units).at[picks.ravel()[:units]].add(exists.astype(float))


def _checked_matrix(weights: Any, firms: "pd.Index[Any]") -> NDArray[np.float64]:
    if isinstance(weights, pd.DataFrame) and set(weights.columns) == set(firms):
        weights = weights[list(firms)]
    try:
        matrix = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise OptionError(f"weights must be an array of numbers: {error}.") from error
    if matrix.ndim != 2 or matrix.shape[1] != len(firms) or not len(matrix):
        raise OptionError(
            f"weights must be draws x {len(firms)}, with a column for each of panel.firms in that "
            f"order, not of shape {matrix.shape}."
        )
    invalid = np.flatnonzero(~(np.isfinite(matrix) & (matrix >= 0)).all(axis=1))
    if len(invalid):
        raise OptionError(
            f"weights must be finite and not negative. Correct rows {listing(invalid.tolist())}."
        )
    return matrix
