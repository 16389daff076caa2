"""The contract that gives every estimator its standard errors, bootstrap and tables."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from enum import Enum
from typing import (
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    Protocol,
    Self,
    TypeAlias,
    TypeVar,
    runtime_checkable,
)

from jax import Array

from jaxprod.data.samples.padding import Ladder, Padding
from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection
from jaxprod.data.samples.survey import MANY_CLUSTERS
from jaxprod.errors import JaxprodWarning, OptionError
from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.numerics.inference import Inference, clustered
from jaxprod.numerics.screens import Inputs
from jaxprod.replicate.work import STEP_BUDGETS
from jaxprod.specification import Specification, is_library

Quantity: TypeAlias = Literal["productivity", "anticipated", "elasticities"]
Sums = TypeVar("Sums")
SomeModel = TypeVar("SomeModel", bound="Model")


# A subclass may define these, and still be computed as its base is.
_ON_THE_HOST = {"check", "check_values", "later_losses", "remarks", "candidates", "result_type"}
_ON_THE_HOST |= {"short_name", "identification_advice", "convergence_advice", "unused_rows"}


def _own_members(cls: type) -> frozenset[str]:
    own = (each for each in cls.__mro__ if not is_library(each))
    names = {name for each in own for name in vars(each) if not name.startswith(("__", "_abc"))}
    options = {each.name for each in fields(cls)}
    return frozenset(names - _ON_THE_HOST - options)


class Dependence(Enum):
    """How a quantity of the rows follows from a draw, and so how it is found most quickly."""

    LINEAR = "linear in the solution, whatever the weights"
    STAGES = "through earlier stages, which can be prepared once for all draws"
    ANY = "in any other way"


class Student(NamedTuple):
    """The degrees of freedom and the covariance's factor for small-sample t and F tests."""

    df: float
    factor: float = 1  # on the covariance


@dataclass(frozen=True, kw_only=True)
class Model(Specification, ABC):
    """What a `Fit` asks of an estimator. Subclass `Estimator`, which adds options and `fit`.

    Methods that return arrays run under `jit`, and some under `vmap` and `grad`. They must be
    pure JAX, and report failure through `Estimate.status`.
    """

    identification_advice: ClassVar[str] = (
        "Each is constant or a linear combination of other variables. Drop the redundant one."
    )
    # What to try when the solver fails.
    convergence_advice: ClassVar[str] = (
        "Look at fit.solutions, or try another start or a lower degree."
    )
    # Whether a lone firm is fitted as a time series: see `Sample.one_series`.
    fits_one_series: ClassVar[bool] = False
    # Why the rows that `Inference.counts` leaves out were lost.
    unused_rows: ClassVar[str] = "not used by the method"
    # In a user's own class: masked rows and firms without rows may be added to its samples.
    allows_padding: ClassVar[bool] = False
    # Whether a variable's coefficient has its name, so that one can be withheld alone.
    _names_parameters_by_variables: ClassVar[bool] = True
    _droppable_role: ClassVar[str] = "controls"
    # The kind of `Fit` that presents its results.
    result_type: ClassVar[Any]

    @abstractmethod
    def roles(self) -> dict[str, tuple[str, ...]]:
        """The variable expressions of each role."""

    @abstractmethod
    def parameter_names(self) -> Sequence[str]:
        """One name for each entry of `Estimate.params`."""

    @abstractmethod
    def estimate(self, data: Any, weights: Array) -> Estimate:
        """The estimate under one weight per firm, differentiable in the weights.

        A weight of 2 must give what two copies of the firm would give.
        """

    @property
    def _own_members(self) -> frozenset[str]:
        """What a user's classes define that can bear on the numbers."""
        return _own_members(type(self))

    @property
    def _has_own_algebra(self) -> bool:
        """If so, its methods get the sample as it is, and what they say has the last word."""
        return bool(self._own_members - {"equations"})

    def check(self, sample: Sample) -> None:
        """Refuse a sample that is too small for the model, before anything is compiled."""

    def check_values(self, selection: Selection) -> None:
        """Refuse values that the model cannot use. Unlike `check`, it sees only real panels."""

    @property
    def _absorb(self) -> str | None:
        """The effects that it absorbs."""
        return None

    def _as_now(self) -> Self:
        """With any function of the user's read again, since what it uses may have changed."""
        return self

    def _listed_options(self, listed: Callable[[Sequence[str]], Sequence[str]]) -> dict[str, Any]:
        """Options other than roles that list variables, with an entry for each."""
        return {}

    @property
    def _drops(self) -> bool:
        """Whether it leaves out what is collinear in its `_droppable_role`."""
        return False

    def optional_roles(self) -> tuple[str, ...]:
        """Roles whose missing values cost no row: see `Sample`."""
        return ()

    def _in_logs(self) -> Sequence[str]:
        """The variables that are meant to be logarithms."""
        return ()

    def _in_levels(self) -> Sequence[str]:
        """Those that are meant to be amounts, and not their logarithms."""
        return ()

    @property
    def _padding(self) -> Padding:
        """How its samples are enlarged to sizes that others share."""
        return Padding(Ladder.FIRMS)

    @property
    def _takes_spells(self) -> bool:
        """Whether a firm's rows may have different weights: see `data/panels/spells.py`."""
        return False

    def _renamed_options(self, rename: Callable[[object], object]) -> dict[str, object]:
        """Options other than roles that hold variables' names, with those renamed."""
        return {}

    def prepare(self, sample: Sample) -> Any:
        """Do the work that no weight changes, once. The result is the other methods' `data`."""
        return sample

    def later_losses(self, sample: Sample) -> Sequence[tuple[str, int]]:
        """Rows of the sample that a later stage cannot use, as (reason, rows)."""
        return ()

    def small_sample_factor(self, sample: Sample) -> Array:
        """The multiplier of the clustered covariance."""
        clusters = sample._clusters()
        return clusters / (clusters - 1) * sample._absorbed_factor()

    def input_names(self) -> Sequence[str]:
        """The parameters whose sum is returns to scale."""
        return ()

    @property
    def _elasticity_names(self) -> Sequence[str]:
        """For each input, the parameter that is its mean elasticity."""
        return self.input_names()

    @property
    def _inputs(self) -> Inputs:
        """Those parameters' places: each input's alone, and the state inputs' together."""
        names, state = list(self.parameter_names()), self.roles().get("state", ())
        pairs = zip(self.input_names(), self._elasticity_names, strict=False)
        places = {names.index(e): self._variable_of(n) in state for n, e in pairs if e in names}
        together = tuple(place for place, is_state in places.items() if is_state)
        return (*((place,) for place in places if place not in together), *filter(None, [together]))

    def _variable_of(self, input: str) -> str:
        """The expression that gives an input's values."""
        return input

    def tests_constant_returns(self) -> bool:
        """Whether that sum is estimated, and so can be compared with 1."""
        return bool(self.input_names())

    def search(self, data: Any, weights: Array) -> Solutions | None:
        """Every solution, the preferred one first; None for a method that has only one."""
        return None

    def candidates(self) -> str:
        """What sets apart the solutions that the selection rule chooses among."""
        return "are roots"

    def refine(self, data: Any, weights: Array, solution: Array) -> Estimate:
        """One of the solutions that `search` found, differentiable in the weights."""
        return self.estimate(data, weights)

    def infer(self, sample: Sample, data: Any, solution: Array) -> Inference:
        """The estimate at a solution on the whole sample, with its covariance and any tests."""
        weights = sample.firm_weights()
        factor = self.small_sample_factor(sample)
        return clustered(lambda w: self.refine(data, w, solution), weights, factor, sample.sampling)

    def error_kind(self, sample: Sample) -> str:
        """What kind of standard errors `infer` gives, as an adjective."""
        return "clustered"

    @property
    def _why_unused(self) -> str:
        """`unused_rows`, unless the reason depends on an option."""
        return self.unused_rows

    @property
    def _checks_intervals(self) -> bool:
        """Whether a summary may hold its Wald intervals against the robust test, if it has one."""
        return True

    @property
    def _removes_firm_effects(self) -> bool:
        """Whether what never changes within a firm has no coefficient."""
        return False

    @property
    def _small(self) -> bool | None:
        """Whether the tests of its coefficients are t and F; None if that is for few clusters."""
        return None

    def _small_sample(self, sample: Sample, rows: int, clusters: int) -> Student | None:
        """None where tests are those of the normal."""
        few = clusters < MANY_CLUSTERS and self.error_kind(sample) == "clustered"
        wanted = few if self._small is None else self._small
        return self._student(sample, rows, clusters) if wanted else None

    def _student(self, sample: Sample, rows: int, clusters: int) -> Student:
        """For those tests, given the rows and clusters that the fit used."""
        if self.error_kind(sample) == "clustered":
            return Student(clusters - 1)
        return Student(max(rows - len(self.parameter_names()), 1))

    @property
    def _dropped(self) -> Sequence[str]:
        """The collinear variables that were left out."""
        return ()

    def remarks(
        self, facts: Mapping[str, float], firms: int
    ) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        """Notes for the summary. Those with a category warn.

        `facts` has the parameters, the statistics, each `std_error: <parameter>` and each
        `pvalue: <test>`.
        """
        return ()

    def _sample_remarks(self, sample: Sample) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        """Further `remarks`, about the rows."""
        return ()

    def _for_draws(self, sample: Sample) -> tuple[Self, Sample]:
        """A model and a sample that have the same draws, and may find them sooner."""
        return self, sample

    def prepare_draws(self, data: Any) -> Any:
        """Add to `data` whatever pays off only over many draws. The result goes to `draw`."""
        return data

    def centre_draws(self, data: Any, solution: Array) -> Any:
        """Add to the data of the draws whatever depends on the full sample's solution."""
        return data

    @property
    def _draws_repeat_bias(self) -> bool:
        """Whether draws stray from the estimate as it does from the truth, by enough to matter.

        A percentile interval would then double that bias, so the default is the basic one.
        """
        return False

    def cpu_batch(self) -> int:
        """Draws that a CPU core takes together. Fewer are faster if each needs large arrays."""
        return 256

    @property
    def _draws_in_turn(self) -> bool:
        """Whether a CPU takes a batch's draws one by one, as they share nothing but the call."""
        return False

    def step_budgets(self) -> tuple[int, ...]:
        """The steps of a bootstrap's early passes. The first should finish most draws."""
        return STEP_BUDGETS

    def draw(self, data: Any, weights: Array, solution: Array, max_steps: Array) -> Estimate:
        """One bootstrap draw, following the full sample's `solution`.

        An iterative method reports `NOT_CONVERGED` after `max_steps`, and is run again with more.
        """
        return self.estimate(data, weights)

    def criterion_names(self) -> Sequence[str]:
        """The coefficients that a search solves for. They lead any state."""
        return ()

    def criterion(self, data: Any, solution: Array) -> Callable[[Array], Array]:
        """What the search minimises on the whole sample, as a function of a solution."""
        raise OptionError(f"{type(self).__name__} has no criterion to draw.")

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        """Log productivity of each row, with or without the first stage's residual.

        A stage that `params` does not settle is solved again under `sample.firm_weights()`.
        """
        raise OptionError(f"{type(self).__name__} does not define productivity.")

    def elasticities(self, sample: Sample, params: Array) -> Array:
        """The output elasticities, as rows x inputs."""
        raise OptionError(f"{type(self).__name__} does not define elasticities.")

    def _dependence(self, quantity: Quantity) -> Dependence:
        """How that quantity of the rows differs between draws."""
        return Dependence.ANY

    def _takes_from(self, quantity: Quantity, *owners: type) -> bool:
        """Whether the method that gives it is that of one of those classes."""
        name = "elasticities" if quantity == "elasticities" else "productivity"
        return any(getattr(type(self), name) is getattr(each, name) for each in owners)

    def _stages_for(self, quantity: Quantity, sample: Sample) -> dict[int, object]:
        """For `Dependence.STAGES`: those, prepared. They come back as `Sample.stages`."""
        return {}


@runtime_checkable
class SolvesOnSums(Protocol[Sums]):
    """A model that can cut `search` and `draw` in two, where they have done with the rows."""

    @property
    def _reduces_to_sums(self) -> bool:
        """Whether the model can be solved from sums with the options that it has."""

    def _reduce(self, data: Any, weights: Array) -> Sums:
        """A pytree whose shapes do not depend on the size of the sample."""

    def _search_sums(self, sums: Sums) -> Solutions:
        """The rest of `search`, from the sums that `_reduce` gave."""

    def _draw_sums(self, sums: Sums, solution: Array, max_steps: Array) -> Estimate:
        """The rest of `draw`, from the sums that `_reduce` gave."""


@runtime_checkable
class HasMoments(Protocol):
    """A model whose `search` ends with the screens, and whose moments can be tested anywhere."""

    def _solutions(self, data: Any, weights: Array) -> Solutions | None:
        """`search`, before any screen."""

    def _at_sample(self, data: Any) -> Any:
        """The data for a program whose weights are the sample's own."""

    def _with_groundwork(self, data: Any, groundwork: Any) -> Any:
        """The data for `infer`, with one solution's entry of `Solutions.groundwork`."""

    @property
    def _infers_at_roots(self) -> bool:
        """Whether at a root its `Conditions` give all that `infer` would."""

    @property
    def _searches_sums(self) -> bool:
        """Whether its descents need no rows."""

    @property
    def _has_moments(self) -> bool:
        """False if its options make it least squares, or a closed form."""

    @property
    def _elasticity_places(self) -> tuple[int, ...]:
        """The positions of the elasticities among the parameters."""

    @property
    def _jointly_tested(self) -> Sequence[str]:
        """The parameters whose joint robust set is projected on each."""

    @property
    def _tested_beside(self) -> Sequence[str]:
        """Other coefficients. Each joins those in a set of its own."""

    def _conditions(
        self, data: Any, weights: Array, solution: Array, move: Array, screening: bool
    ) -> Conditions:
        """At a solution's point plus `move`. Both have an entry for each unknown."""
