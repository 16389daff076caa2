"""From a model and a panel to the numbers that a `Fit` presents."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from operator import call
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxprod.compiling import cache
from jaxprod.data.checks.doubts import doubts_about
from jaxprod.data.panels.panel import Floats, Panel
from jaxprod.data.samples.padding import FEW_DRAWS, Ladder, Padding, Periods, Sizes
from jaxprod.data.samples.sample import Sample
from jaxprod.data.samples.selection import Selection, select
from jaxprod.data.samples.survey import NO_SURVEY, Survey
from jaxprod.data.samples.turnover import with_turnover
from jaxprod.engine import programs
from jaxprod.engine.model import HasMoments, Model, Quantity, SolvesOnSums
from jaxprod.engine.structure import Structure
from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.screens import contenders, screened
from jaxprod.numerics.status import Status

Result = TypeVar("Result")

# Up to this many rows, optimising a fit takes longer than it saves.
_FEW_ROWS = {Ladder.TILES: 2**16, Ladder.FIRMS: 2**16, Ladder.ROWS: 2**13, Ladder.CLOSE: 0}
_WITHOUT_ROWS = (programs.search_sums, screened)
_SEARCHES = (programs.search, programs.solutions)


class Solved(NamedTuple):
    """Everything that estimation gave."""

    inference: Inference
    found: Solutions | None
    solution: int  # which of the distinct solutions this is


class Run(Protocol):
    """A way to call a program: now, within a trace, or only to begin compiling it."""

    def __call__(
        self, function: Callable[..., Result], static: Hashable, /, *arguments: object
    ) -> Result: ...


def rows_for(
    model: Model,
    panel: Panel,
    survey: Survey = NO_SURVEY,
    doubts: tuple[str, ...] | None = None,
    follows_presence: bool = True,
) -> Selection:
    """The part of a panel that a model uses. Its `doubts` are looked for unless they are given."""
    roles = model.roles()
    spells = model._takes_spells and not model._has_own_algebra
    optional = model.optional_roles()
    selection = select(panel, roles, optional, model.fits_one_series, survey, allow_spells=spells)
    if follows_presence:
        selection = with_turnover(selection, roles)
    if doubts is None:
        doubts = doubts_for(model, panel, [name for names in roles.values() for name in names])
    return replace(selection, doubts=doubts)


def cluster_count(selection: Selection, solved: Solved) -> int:
    """By default, each firm that the fit used is one."""
    if (cluster := selection.sample.sampling.cluster) is not None:
        return int(np.max(cluster)) + 1
    counts = solved.inference.counts
    return len(selection.firms) if counts is None else int(counts[1])


def doubts_for(model: Model, panel: Panel, variables: Sequence[str]) -> tuple[str, ...]:
    """About some of a model's variables, each in the units that its role needs."""
    kinds = model._in_logs(), model._in_levels(), model.roles().get("output", ())
    return doubts_about(panel, variables, *([n for n in own if n in variables] for own in kinds))


def padding_of(model: Model) -> Padding | None:
    """None for a user's class that has not said that it allows any."""
    if model._has_own_algebra:
        allowed = vars(type(model)).get("allows_padding")
        return Padding(Ladder.ROWS, Periods.CALENDAR) if allowed else None
    padding = model._padding
    if padding.periods is Periods.ORDER and getattr(model, "time_effects", False):
        return replace(padding, periods=Periods.EFFECTS)
    return padding


def padded(model: Model, sample: Sample, draws: int = 0, sizes: Sizes | None = None) -> Sample:
    """What compiled programs are given. Its rows and firms begin with the sample's."""
    padding = padding_of(model)
    if padding is None:
        return sample
    if draws > FEW_DRAWS:
        sample = replace(sample, room=None)
    return padding.for_draws(sample, draws).apply(sample, model.optional_roles(), sizes)


def running(model: Model, sample: Sample, *, ahead: bool = False, repeated: bool = False) -> Run:
    """The way to call what runs once a fit, on a padded sample. It is optimised if it runs long.

    `ahead` only begins to compile, and gives the shapes of the results.
    """
    padding = padding_of(model)
    brief = len(sample.firm) <= _FEW_ROWS[padding.ladder if padding else Ladder.ROWS]

    def run(function: Callable[..., Result], static: Hashable, /, *arguments: object) -> Result:
        # A search passes over the rows thousands of times, unless it has sums to work on.
        is_long = function in _SEARCHES and not getattr(static, "_searches_sums", False)
        quick = function in _WITHOUT_ROWS or (brief and not is_long)
        effort = cache.Effort.LEAST if quick and not repeated else cache.Effort.USUAL
        if ahead:
            return cache.program(function, static, *arguments, effort=effort).results
        return cache.run(function, static, *arguments, effort=effort)

    return run


def sharing_programs() -> AbstractContextManager[object]:
    """Within it, many fits look each program up once."""
    return cache.scope()


def solve(
    model: Model,
    sample: Sample,
    found: Solutions | None = None,
    solution: int = 0,
    repeated: bool = False,
) -> Solved:
    """Estimate, as host arrays: at the selection rule's choice, or at one of those `found` before.

    A fit that is `repeated` many times is worth optimising.
    """
    larger = padded(model, sample)
    with cache.scope():
        bare = Structure.of(model).model
        # All of the programs compile side by side before the first runs.
        for ahead in (True, False):
            run = running(model, larger, ahead=ahead, repeated=repeated)
            fitting = Fitting(bare, larger, run(programs.prepare, bare, larger), run, ahead)
            own = fitting.search(by_root=True) if found is None else found
            inference = fitting.at_root(own, solution) or fitting.infer(own, solution)
        solved = jax.device_get(Solved(inference, _bare(own), solution))
    return restored(solved, model, sample, larger)


def restored(solved: Solved, model: Model, sample: Sample, larger: Sample) -> Solved:
    """Without the padding of the `larger` sample, and with the user's names."""
    structure = Structure.of(model)

    def trimmed(inference: Inference) -> Inference:
        lengths = {larger.nfirms: sample.nfirms, len(larger.firm): len(sample.firm)}
        arrays = {
            name: values[: lengths.get(len(values))] if np.ndim(values) else values
            for name, values in inference.arrays.items()
        }
        return inference._replace(
            influence=inference.influence[: sample.nfirms],
            tests=structure.with_names(inference.tests),
            arrays=arrays,
            unrestricted=inference.unrestricted and trimmed(inference.unrestricted),
        )

    return solved._replace(inference=trimmed(solved.inference))


class Fitting(NamedTuple):
    """The programs of a fit, in their order."""

    model: Model
    sample: Sample
    data: object
    run: Run = call
    ahead: bool = False  # `run` only begins to compile

    def search(self, choice_only: bool = False, by_root: bool = False) -> Solutions | None:
        """With `choice_only`, those that cannot be chosen are not screened: do not show them."""
        model, sample, data, run, ahead = self
        if model._has_own_algebra or not isinstance(model, HasMoments):
            return _bare(run(programs.search, model, sample, data))
        # As a program of their own the screens compile sooner, and the summary can use them too.
        if on_sums(model):
            found = run(programs.search_sums, model, run(programs.reduce, model, sample, data))
        else:
            found = run(programs.solutions, model, sample, data)
        if found is None:
            return None
        if ahead and not (by_root and model._infers_at_roots):
            self.infer(found)  # it takes longest, and would leave the other cores idle at the end
        conditions = None
        if model._has_moments:
            wanted = contenders(model._inputs, found) if choice_only else found.distinct
            conditions = self._conditions(found, wanted)[0]
        return run(screened, model._inputs, found, conditions)

    def infer(self, found: Solutions | None, solution: int = 0) -> Inference:
        """At one of the distinct solutions."""
        bare = found and found._replace(screens=None)
        return self.run(
            programs.infer_found, self.model, self.sample, self.data, bare, np.int64(solution)
        )

    def at_root(self, found: Solutions | None, solution: int) -> Inference | None:
        """The same from the screens' program, so that no other is compiled; None if no root."""
        model = self.model
        if found is None or model._has_own_algebra or not getattr(model, "_infers_at_roots", False):
            return None
        if self.ahead:
            return self._conditions(found, found.distinct)[1]
        distinct = np.asarray(found.distinct)
        wanted = distinct & (np.cumsum(distinct) == solution + 1)
        if not (distinct[0] and np.asarray(found.status)[wanted] == Status.CONVERGED):
            return None
        inference = self._conditions(found, wanted)[1]
        assert inference is not None
        return inference if np.asarray(inference.estimate.status) == Status.CONVERGED else None

    def _conditions(
        self, found: Solutions, wanted: ArrayLike
    ) -> tuple[Conditions, Inference | None]:
        at = found.solution, np.zeros(found.solution.shape), wanted
        return self.run(programs.conditions, self.model, self.sample, self.data, *at)


def solve_data(
    model: Model,
    sample: Sample,
    data: object,
    run: Run = call,
    choice_only: bool = False,
    ahead: bool = False,
) -> Solved:
    """`solve` for prepared data, without a look at any value. So it can be traced, or batched."""
    fitting = Fitting(model, sample, data, run, ahead)
    found = fitting.search(choice_only)
    return Solved(fitting.infer(found), _bare(found), 0)


def _bare(found: Solutions | None) -> Solutions | None:
    return found and found._replace(groundwork=None)


def on_sums(model: Model) -> bool:
    """Whether its search and its draws' solver are programs of their own, for any size of panel.

    A user's subclass may have a `search` or a `draw` of its own, and those must run.
    """
    return isinstance(model, SolvesOnSums) and not model._has_own_algebra and model._reduces_to_sums


def by_row(model: Model, quantity: Quantity, sample: Sample, solution: Floats) -> Floats:
    """A quantity for each row of the sample."""
    larger = padded(model, sample)
    static = (Structure.of(model).model, quantity)
    values = running(model, larger)(programs.by_row, static, larger, solution)
    return np.asarray(values)[: len(sample.firm)]


def criterion_at(model: Model, sample: Sample, solution: Floats, points: Floats) -> Floats:
    """What the search minimises, at each row of `points`."""
    bare = Structure.of(model).model
    larger = padded(model, sample)
    with cache.scope():
        data = running(model, larger)(programs.prepare, bare, larger)
        return np.asarray(cache.run(programs.surface, bare, data, solution, points))


def on_any_rows(
    function: Callable[..., Result],
    model: Model,
    sample: Sample,
    *arguments: object,
) -> Result:
    """`function(sample, *arguments)` of the model's padded sample, as host arrays."""
    larger = padded(model, sample)
    values = cache.run(programs.apply, function, larger, *arguments, effort=cache.Effort.LEAST)
    return jax.tree.map(lambda each: np.asarray(each)[: len(sample.firm)], values)
