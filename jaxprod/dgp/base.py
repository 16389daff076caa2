"""The base class of simulators."""

import math
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprod.compiling import cache
from jaxprod.data.panels.panel import Panel
from jaxprod.data.samples.rectangle import Rectangles, to_panel
from jaxprod.errors import ConvergenceError, OptionError
from jaxprod.machine import require_room
from jaxprod.options import check_integer
from jaxprod.replicate.keys import check_seed, run_key
from jaxprod.specification import Specification

# The least that a simulated row takes: a few variables, and their random numbers.
_BYTES_A_ROW = 100


def parameter(default: float, low: float = -math.inf, high: float = math.inf) -> Any:
    """Declare a number that must be at least `low` and below `high`."""
    return field(default=float(default), metadata={"range": (low, high)})


def positive(default: float, high: float = math.inf) -> Any:
    """Declare a number that must be above zero and below `high`."""
    return parameter(default, 1e-9, high)


@dataclass(frozen=True, kw_only=True)
class Simulator(Specification, ABC):
    """An economy: a pure JAX function of a random key, and its true parameters.

    A subclass is a frozen dataclass that supplies `truth` and `simulate`. Fields whose default is
    a float are traced, so another value needs no compilation and no code may branch on one.
    """

    firms: int = 1000
    periods: int = 10

    least_firms: ClassVar[int] = 2

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        self._store("firms", check_integer("firms", self.firms, self.least_firms))
        self._store("periods", check_integer("periods", self.periods, 1))
        size = f"{self.firms:,} firms by {self.periods:,} periods"
        require_room(_BYTES_A_ROW * self.firms * self.periods, size, "Simulate fewer.")
        for each in fields(self):
            if isinstance(each.default, float):
                value = getattr(self, each.name)
                low, high = each.metadata.get("range", (-math.inf, math.inf))
                if not (isinstance(value, Real) and low <= float(value) < high):
                    raise OptionError(
                        f"{each.name} must be a number from {low:g} to below {high:g}, "
                        f"not {value!r}."
                    )
                self._store(each.name, float(value))

    @property
    @abstractmethod
    def truth(self) -> Mapping[str, float]:
        """The true parameters, under the names that estimators give them."""

    @abstractmethod
    def simulate(self, key: Array, solution: Any) -> Rectangles:
        """A firms x periods array for each variable, NaN where it is not observed."""

    def solve(self) -> Any:
        """Whatever no key changes, such as the firm's policy; NaN if it cannot be found."""
        return None

    def sample(self, seed: int = 0, replication: int = 0) -> Panel:
        """One panel: the one that this replication of a study with this seed sees."""
        return to_panel(self._rectangles(seed, replication))

    def _rectangles(self, seed: int, replication: int) -> Rectangles:
        seed = check_seed(seed)
        number = check_integer("replication", replication, 0, 2**32 - 1)
        with cache.scope():
            arguments = self, solved(self), np.int64(seed), np.int64(number)
            columns = cache.run(_simulate, None, *arguments, effort=cache.Effort.MOST)
        return jax.device_get(columns)

    def _flatten(self) -> tuple[list[Any], Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        traced = tuple(each.name for each in fields(self) if isinstance(each.default, float))
        return [values.pop(name) for name in traced], (traced, tuple(values.items()))

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Any) -> Self:
        traced, fixed = structure
        design = cls.__new__(cls)  # tracers must not meet the checks
        for name, value in (*fixed, *zip(traced, leaves, strict=True)):
            design._store(name, value)
        return design


def solved(design: Simulator) -> Any:
    """The design's solution, checked."""
    solution = cache.run(_solve, None, design, effort=cache.Effort.MOST)
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(jax.device_get(solution))):
        raise ConvergenceError(
            f"The firm's problem in {design!r} has no solution that the solver can find. "
            "Move the parameters towards their defaults."
        )
    return solution


def columns_of(design: Simulator) -> list[str]:
    """The names in its panels. Nothing is compiled or computed."""
    with cache.scope():
        shapes, _ = jax.eval_shape(lambda own: replicate(own, _solve(None, own), 0, 0), design)
    return ["firm", "time", *shapes]


def replicate(
    design: Simulator, solution: Any, seed: ArrayLike, number: ArrayLike
) -> tuple[Any, Array]:
    """The columns of one replication, and a key for whatever else it draws."""
    own, other = jax.random.split(run_key(seed, number))
    columns = design.simulate(own, solution)
    shape = (design.firms, design.periods)
    for name, values in columns.items():
        if jnp.shape(values) != shape or name in ("firm", "time"):
            raise OptionError(
                f"simulate must return {shape} arrays, none named firm or time, but {name!r} has "
                f"shape {jnp.shape(values)}."
            )
    return OrderedDict(columns), other  # a plain dict would come back from `jit` sorted


def _solve(_: None, design: Simulator) -> object:
    return design.solve()


def _simulate(
    _: None, design: Simulator, solution: object, seed: Array, number: Array
) -> Rectangles:
    return replicate(design, solution, seed, number)[0]
