"""The base of every estimator that is its equations, ours or a user's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprod.compiling import cache
from jaxprod.data.samples.padding import Ladder, Padding, Periods
from jaxprod.data.samples.sample import Sample
from jaxprod.engine.model import Dependence, Quantity
from jaxprod.engine.structure import Structure
from jaxprod.errors import OptionError
from jaxprod.estimators.common.markov_fit import MarkovFit
from jaxprod.estimators.common.screened import ScreenedEstimator
from jaxprod.numerics.conditions import Conditions
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.numerics.inference import Inference
from jaxprod.numerics.sampling import UNWEIGHTED, Sampling
from jaxprod.numerics.search import starting_values
from jaxprod.numerics.solver import Chart
from jaxprod.parts.coordinates import Coordinates
from jaxprod.parts.equations import stating
from jaxprod.parts.equations.arranging import Arranged, arranged, largest_spread
from jaxprod.parts.equations.dataflow import Known
from jaxprod.parts.equations.evaluating import Values
from jaxprod.parts.equations.form import Form
from jaxprod.parts.equations.language import Data, Moments, Named
from jaxprod.parts.equations.reading import Source, read
from jaxprod.parts.equations.regressions import Regress, with_blocks
from jaxprod.parts.equations.unknowns import Coefficients, Unknowns
from jaxprod.parts.last_stage.conditions import conditions_at
from jaxprod.parts.last_stage.derivatives import Timing
from jaxprod.parts.last_stage.residuals import Weighting
from jaxprod.parts.last_stage.solving import StageSolver
from jaxprod.parts.last_stage.stage import LastStage, Statement
from jaxprod.parts.last_stage.two_steps import FirstStep
from jaxprod.results.fit import Fit

# With more, most draws take more steps than the usual first pass allows.
_FEW_UNKNOWNS = 7


class Prepared(NamedTuple):
    """The sample as the equations need it, and what is known of its solution."""

    own: Arranged
    timing: Timing | None = None  # for the screens
    sampling: Sampling = UNWEIGHTED
    first: FirstStep | None = None  # for the errors, and for draws that keep its weighting
    offset: Array | None = None  # for draws: the sample's moments at the estimate

    @property
    def sampled(self) -> Array:
        """The weights of the sample itself."""
        weights = self.sampling.weights
        return jnp.ones(len(self.own.pairs.per_firm)) if weights is None else weights


@dataclass(frozen=True, kw_only=True)
class MomentEstimator(ScreenedEstimator):
    """A subclass supplies `equations` and `_coefficients`. In `d`, each role is a variable."""

    result_type: ClassVar[type[Fit]] = MarkovFit

    def equations(self, d: Data, b: Named) -> Moments | list[Moments]:
        """The model, as the function of a `MomentModel` would state it."""
        raise NotImplementedError

    @property
    def _coefficients(self) -> Coefficients:
        """The names in `b`."""
        raise NotImplementedError

    @property
    def _derived(self) -> dict[str, tuple[int, ...]]:
        """The shape in one row of each further variable that `_variables` gives, or NaN."""
        return {}

    def _variables(self, sample: Sample) -> dict[str, Array]:
        """Those of `d`."""
        shapes = self._role_shapes
        return {role: sample[role][:, 0] if shapes[role] == () else sample[role] for role in shapes}

    @property
    def _stated_parameters(self) -> Sequence[str]:
        """Those that the equations give."""
        return self.parameter_names()

    @property
    def _lost_pairs(self) -> str:
        """Why a usable row has no part in the last stage."""
        return "second stage: a lag, an instrument or a shifter is missing"

    @property
    def _starts_each(self) -> int:
        """The starts for each coefficient that has a range."""
        return 16

    @property
    def _draws_keep_weighting(self) -> bool:
        """Whether they take the fit's weighting matrix. Finding their own is most of their time."""
        return False

    def _timed_inputs(self, sample: Sample) -> tuple[Array, Array] | None:
        """Rows x those that may respond to the innovation, and those that cannot.

        None if the residual is not the innovation, so that neither screen holds.
        """
        return sample["free"], sample["state"]

    def _proxies(self, sample: Sample) -> Array:
        """Rows x what must vary apart from the inputs."""
        return jnp.zeros((len(sample.firm), 0))

    def _checked(self, sample: Sample, coordinates: Coordinates) -> Coordinates:
        """With no coefficient identified, if the model sees a reason."""
        return coordinates

    def candidates(self) -> str:
        return "pass Hansen's test" if self._outline.spare_moments > 0 else "are roots"

    def effect_names(self) -> Sequence[str]:
        """The columns of `fit.marginal_effects()`."""
        return [name for names in self._form.equations.stated.marginal_effects for name in names]

    def prepare(self, sample: Sample) -> Prepared:
        form = self._form
        own = arranged(form, self._as_variables(sample), self._proxies(sample))
        own = own._replace(coordinates=self._checked(sample, own.coordinates))
        if self._reduces_to_sums and not form.needs_rows:
            own = own._replace(values=replace(own.values, sample=None, shifted={}))  # type: ignore[arg-type]
        inputs = self._timed_inputs(sample) if self._has_moments else None
        return Prepared(own, inputs and Timing.build(sample, own.pairs, *inputs), sample.sampling)

    def estimate(self, data: Prepared, weights: Array) -> Estimate:
        found = self.search(*jax.lax.stop_gradient((data, weights)))
        if found is None:
            return self.refine(data, weights, jnp.zeros(0))
        first = jax.tree.map(lambda each: each[0], found.groundwork)
        return self.refine(self._with_groundwork(data, first), weights, found.solution[0])

    def refine(self, data: Prepared, weights: Array, solution: Array) -> Estimate:
        first = self._first_step(data, jax.lax.stop_gradient(weights), solution)
        return self._solver.refine(self._statement(data)(weights), weights, solution, first)[0]

    def infer(self, sample: Sample, data: Prepared, solution: Array) -> Inference:
        data = self._at_sample(data)
        first = self._first_step(data, data.sampled, solution)
        factor = self.small_sample_factor(sample)
        return self._solver.infer(self._statement(data), data.sampled, solution, first, factor)

    def _for_draws(self, sample: Sample) -> tuple[Self, Sample]:
        # A system's solution holds its law's coefficients, in a unit that is this model's own.
        has_law = self._outline.law is not None and not self._outline.is_innovation
        return (self, sample) if has_law else super()._for_draws(sample)

    def prepare_draws(self, data: Prepared) -> Prepared:
        return data._replace(own=data.own._replace(values=with_blocks(data.own.values)))

    def centre_draws(self, data: Prepared, solution: Array) -> Prepared:
        data = data._replace(timing=None)
        if self._form.spare_moments <= 0:
            return data
        stage = self._last_stage(data.own, data.sampled)
        data = data._replace(offset=self._solver.recentring(stage, solution))
        if not self._draws_keep_weighting:
            return data._replace(first=None)
        return data._replace(first=self._first_step(data, data.sampled, solution))

    def cpu_batch(self) -> int:
        form = self._outline
        if self._draws_in_turn:
            return 8
        is_light = self._padding.ladder is Ladder.TILES or form.is_closed
        if is_light and form.quadratic_in and len(form.motion.terms[0]) > 1:
            return 64  # the powers of the lag and the shifter would leave the cache
        # Where a batch shares columns, forming those costs more than leaving the cache.
        shares_columns = form.has_sums or (form.law is not None and not form.is_innovation)
        return super().cpu_batch() if is_light else 16 if shares_columns else 8

    @property
    def _draws_in_turn(self) -> bool:
        """One draw's derivatives on the rows fill a core's cache."""
        return self._outline.is_differentiated_on_rows

    def step_budgets(self) -> tuple[int, ...]:
        # Small batches wait little for their slowest draw, so starting it again does not pay.
        if not self._reduces_to_sums:
            return (60,)
        return super().step_budgets() if len(self._solved_names) <= _FEW_UNKNOWNS else (22,)

    def draw(self, data: Prepared, weights: Array, solution: Array, max_steps: Array) -> Estimate:
        kept, statement = data.first and data.first.weighting, self._statement(data)
        return self._solver.draw(statement, weights, data.offset, solution, max_steps, kept)

    def criterion_names(self) -> Sequence[str]:
        return self._solved_names

    def criterion(self, data: Prepared, solution: Array) -> Callable[[Array], Array]:
        first = self._first_step(data, data.sampled, solution)
        at = self._criterion_under(data, first and first.weighting, data.sampled)
        return lambda other: at(self._solver.coefficients(other))

    def productivity(self, sample: Sample, params: Array, residual: bool) -> Array:
        stated = self._form.equations.stated.single
        if "productivity" not in stated:
            raise OptionError("These equations state no productivity. Give it to Moments.")
        if not residual and "anticipated" in stated:
            rows = self._by_row(sample, params, [stated["anticipated"]], None)[:, 0]
            return jnp.where(sample.mask, rows, jnp.nan)
        if not residual and not self._form.smooths_productivity:
            raise OptionError(
                f"{type(self).__name__} has no first stage to tell productivity from noise. "
                "Use residual=True, or a proxy method."
            )
        return self._by_row(sample, params, [stated["productivity"]], residual)[:, 0]

    def elasticities(self, sample: Sample, params: Array) -> Array:
        if not (stated := self._form.equations.stated.elasticities):
            return super().elasticities(sample, params)
        names = [name for each in stated for name in each]
        table = self._by_row(sample, params, list(stated.values()), False)
        return table[:, np.array(list(map(names.index, self.input_names())))]

    def _dependence(self, quantity: Quantity) -> Dependence:
        return (
            self._stated_dependence(quantity)
            if self._takes_from(quantity, MomentEstimator)
            else Dependence.ANY
        )

    def _stated_dependence(self, quantity: Quantity) -> Dependence:
        known = self._behind(quantity)
        if self._has_own_algebra:
            return Dependence.ANY
        if known.is_linear and not any(staged for _, staged, _ in known.degrees):
            return Dependence.LINEAR
        return Dependence.STAGES if known.steps else Dependence.ANY

    def _stages_for(self, quantity: Quantity, sample: Sample) -> dict[int, object]:
        variables, steps = self._as_variables(sample), self._behind(quantity).steps
        return with_blocks(Values.prepared(self._form.equations, variables, steps)).ready

    def _behind(self, quantity: Quantity) -> Known:
        """What the equations' statement of it depends on."""
        equations = self._form.equations
        single, values = equations.stated.single, list(equations.stated.elasticities.values())
        if quantity != "elasticities":
            values = [single[quantity if quantity in single else "productivity"]]
        return Known.of_all([equations.known[each] for each in values])

    def _by_row(
        self, sample: Sample, solution: Array, wanted: list[int], noisy: bool | None
    ) -> Array:
        """Rows that joined the sample are masked, and have what needs no other row."""
        equations = self._form.equations
        steps = equations.steps_in(wanted)
        values = Values.prepared(equations, self._as_variables(sample), steps)
        values = values.under(sample.firm_weights(), steps)
        values = replace(values.at(self._solver.coefficients(solution), steps), noisy=noisy)
        columns = []
        for each in wanted:
            own = values.on(each).reshape(
                len(sample.firm) if equations.shapes[each].by_row else 1, -1
            )
            if equations.known[each].lags != {0}:
                own = jnp.where(values.mask([each])[:, None], own, jnp.nan)
            columns.append(jnp.broadcast_to(own, (len(sample.firm), own.shape[1])))
        return jnp.hstack(columns)

    @property
    def _role_shapes(self) -> dict[str, tuple[int, ...]]:
        single = {e.name for e in fields(self) if e.metadata.get("role", (0, 0))[1] == 1}
        roles = self.roles().items()
        return {role: () if role in single and own else (len(own),) for role, own in roles}

    def _as_variables(self, sample: Sample) -> Sample:
        effects = {"absorb": sample["absorb"]} if sample.nlevels else {}
        return replace(sample, variables=self._variables(sample) | effects)

    def _read(self) -> Form:
        source = Source(
            self.equations,
            self._role_shapes | self._derived,
            Unknowns.of(self._coefficients),
            "output",
            (*self.optional_roles(), *self._derived),
            getattr(self, "time_effects", False),
            bool(self._absorb),
        )
        equations = read(source, checks="equations" in self._own_members)
        entries = (*equations.stated.means, *equations.stated.report)
        labels = (*equations.unknowns.names, *(name for names in entries for name in names))
        return Form(equations, labels, tuple(self._stated_parameters))

    @property
    def _form(self) -> Form:
        return cache.remembered(MomentEstimator._read, self)

    @property
    def _outline(self) -> Form:
        """The same without the user's names, so that models which differ in those are read once."""
        return cache.remembered(MomentEstimator._read_without_names, self)

    def _read_without_names(self) -> Form:
        bare: Self = Structure.of(self).model  # type: ignore[assignment]
        return bare._form

    @property
    def _solved_names(self) -> Sequence[str]:
        return Unknowns.of(self._coefficients).names

    @property
    def _solver(self) -> StageSolver:
        names, solved = list(self.parameter_names()), list(self._solved_names)
        places = tuple(names.index(name) if name in names else None for name in solved)
        controls = (name for name in self.roles().get("controls", ()) if name in solved)
        return StageSolver(
            len(names), places, self._elasticity_places, tuple(map(solved.index, controls))
        )

    @property
    def _takes_spells(self) -> bool:
        return not self.roles().get("observed")  # entry and exit are of whole firms

    @property
    def _padding(self) -> Padding:
        form = self._outline
        stages = [each.form for each in form.equations.stated.steps if isinstance(each, Regress)]
        periods = Periods.EFFECTS if any(each.by_period for each in stages) else Periods.ORDER
        periods = Periods.CALENDAR if form.equations.by_calendar else periods
        if any(each.kernel for each in stages):
            return Padding(Ladder.CLOSE, periods)
        in_tiles = self._reduces_to_sums and form.is_loaded and not self._absorb
        return Padding(Ladder.TILES if in_tiles else Ladder.ROWS, periods)

    @property
    def _has_moments(self) -> bool:
        return bool(self._outline.equations.stated.equations[0].moments)

    @property
    def _tested_beside(self) -> Sequence[str]:
        return [name for name in self._solved_names if name in self.parameter_names()]

    @property
    def _infers_at_roots(self) -> bool:
        form = self._outline
        stated = form.equations.stated
        has_more = stated.tests or stated.statistics or stated.marginal_effects
        return self._has_moments and not (form.spare_moments or has_more or self._solver.jaxopt)

    @property
    def _searches_sums(self) -> bool:
        solver = self._solver
        return self._outline.has_sums and not (solver.jaxopt or solver.continuously_updated)

    @property
    def _reduces_to_sums(self) -> bool:
        return self._outline.ends_with_sums and self._searches_sums

    def _starts(self, chart: Chart) -> Array:
        unknowns = self._form.equations.unknowns
        if not (places := unknowns.searched):  # a lone start is taken for the user's own
            return jnp.stack([chart.centre] * 2)
        return starting_values(chart, places, self._starts_each, np.array(unknowns.box)[places])

    def _last_stage(self, data: Arranged, weights: Array) -> LastStage:
        """Solve the earlier stages, and state the last."""
        return stating.last_stage(self._form, data, stating.solved_under(self._form, data, weights))

    def _statement(self, data: Prepared) -> Statement:
        return lambda weights: self._last_stage(data.own, weights)._replace(sampling=data.sampling)

    def _solutions(self, data: Prepared, weights: Array) -> Solutions | None:
        if self._form.is_closed:
            return None
        return self._solver.search(self._statement(data), weights, self._starts)

    def _at_sample(self, data: Prepared) -> Prepared:
        return data._replace(
            own=data.own._replace(values=replace(data.own.values, is_sampled=True))
        )

    def _with_groundwork(self, data: Prepared, groundwork: FirstStep | None) -> Prepared:
        return data._replace(first=groundwork)

    def _first_step(self, data: Prepared, weights: Array, solution: Array) -> FirstStep | None:
        if data.first is not None or self._form.spare_moments <= 0:
            return data.first
        return self._solver.first_step_of(self._statement(data), weights, solution)

    def _conditions(
        self, data: Prepared, weights: Array, solution: Array, move: Array, screening: bool
    ) -> Conditions:
        solver, as_root = self._solver, screening and self._infers_at_roots

        def point(stage: LastStage) -> Array:
            return solver.point(stage, solution) + move

        found = conditions_at(
            self._statement(data), data.timing, weights, point, screening, as_root
        )
        if found.root is not None and not solver.keeps_state:
            found = found._replace(root=found.root._replace(state=None))
        coefficients = data.own.coordinates.chart.coefficients(found.point[: len(solver.places)])
        if solver.keeps_state:
            found = found._replace(state=jnp.append(coefficients, found.point[len(coefficients) :]))
        return found._replace(spread=largest_spread(data.own, coefficients))

    @property
    def _bound_names(self) -> Sequence[str]:
        return self._solved_names

    def _weighting(self, data: Prepared) -> Weighting | None:
        if self._form.spare_moments <= 0:
            return None
        found = self.search(data, data.sampled)
        assert found is not None
        return jax.tree.map(lambda each: each[0], found.groundwork.weighting)

    def _moments_at(
        self, data: Prepared, weighting: Weighting | None, at: Array, weights: Array
    ) -> Array:
        stage = self._last_stage(data.own, weights)
        if not stage.instruments:
            raise OptionError(f"This {type(self).__name__} is least squares. Use its criterion.")
        rows, x = stage.on_rows(), stage.coordinates.chart.point(at)
        linear = rows.coefficients(weighting or rows.plain_weighting(), None, x)
        return stage.coordinates.unit * rows.moments(x, linear)

    def _criterion_at(
        self, data: Prepared, weighting: Weighting | None, at: Array, weights: Array
    ) -> Array:
        return self._criterion_under(data, weighting, weights)(at)

    def _criterion_under(
        self, data: Prepared, weighting: Weighting | None, weights: Array
    ) -> Callable[[Array], Array]:
        """On the scale of `fit.solutions`: Hansen's statistic, or a sum in the data's units."""
        stage = self._last_stage(data.own, weights)
        rows, scale = stage.on_rows(), data.sampled.sum() if weighting else stage.scale
        value = partial(rows.criterion, weighting or rows.plain_weighting(), None)
        return lambda at: scale * value(stage.coordinates.chart.point(at))

    def _reduce(self, data: Prepared, weights: Array) -> stating.Sums:
        return stating.Sums.build(self._form, data.own, weights)

    def _search_sums(self, sums: stating.Sums) -> Solutions:
        return self._solver.search_once(sums.stated(self._form), self._starts)

    def _draw_sums(self, sums: stating.Sums, solution: Array, max_steps: Array) -> Estimate:
        return self._solver.draw_once(sums.stated(self._form), solution, max_steps)
