"""What kind of last stage some equations are. Every tuned evaluation follows from this.

| the equations | their last stage |
| --- | --- |
| one innovation, by least squares, plus at most some noise | an `Innovation` |
| any others | a `System`, whose law, if the moments settle it, is concentrated out |

`series.py` says how each value is held, and `last_stage/evaluation.py` how the criterion is summed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from jaxprod.numerics.polynomial import term_count
from jaxprod.parts.equations.dataflow import Known, Mistake
from jaxprod.parts.equations.evaluating import Equation, Equations, Input
from jaxprod.parts.equations.laws import Law
from jaxprod.parts.equations.regressions import Regress
from jaxprod.parts.equations.series import Series
from jaxprod.parts.equations.steps import Mean
from jaxprod.parts.last_stage.evaluation import has_few_monomials, sums_of_inputs_serve
from jaxprod.parts.law_of_motion import LawOfMotion


@dataclass(frozen=True)
class Form:
    """Of some equations, and of what is reported of them."""

    equations: Equations
    # The coefficients, the mean elasticities and the report, end to end, have these names.
    labels: Sequence[str]
    parameters: Sequence[str]  # each is the last of that name

    @cached_property
    def number(self) -> int | None:
        """That of the law that the solver sees."""
        equations, stated = self.equations, self.equations.stated
        used = sorted(equations.steps_in(each.residual for each in stated.equations))
        laws = {n: step for n in used if isinstance(step := stated.steps[n], Law)}
        if settled := [number for number, law in laws.items() if law.fit != "least-squares"]:
            users = [e for e in stated.equations if settled[0] in equations.known[e.residual].laws]
            if len(settled) > 1 or not all(e.moments and self._rest(e, settled[0]) for e in users):
                raise Mistake(
                    "The moments can settle one law of motion, whose innovation is only added to "
                    "residuals that have instruments.",
                    users[0].place,
                )
            return settled[0]
        equation, *others = stated.equations
        for number, law in laws.items() if not (others or equation.has_constant) else ():
            if (rest := self._rest(equation, number)) is not None:
                beside = [equations.known[each] for each in (law.shifters, *law.noise)]
                is_twice = law.noise and rest.known.inputs
                return None if is_twice or Known.of_all([rest.known, *beside]).moves else number
        return None

    @property
    def law(self) -> Law | None:
        """That law."""
        return None if self.number is None else self.equations.stated.steps[self.number]  # type: ignore[return-value]

    @property
    def motion(self) -> LawOfMotion:
        """Its terms, and whether the weights move a shifter."""
        assert self.law is not None
        is_fixed = self.equations.known[self.law.shifters].is_fixed
        return replace(self.law.form, estimated_shifter=not is_fixed)

    @property
    def is_innovation(self) -> bool:
        """Rather than a system."""
        return self.law is not None and self.law.fit == "least-squares"

    @property
    def is_closed(self) -> bool:
        """Whether the earlier stages leave nothing to solve for."""
        return self.law is None and not self.equations.unknowns.names

    @cached_property
    def periods(self) -> list[Series]:
        """The law's: productivity now, then its lags."""
        if self.law is None:
            return []
        now, before = (Series(self.equations, (n,)) for n in (self.law.subject, self.law.lag_of))
        return [now, *[before] * self.law.form.lags]

    @cached_property
    def noise(self) -> Series | None:
        """What an `Innovation` has beside productivity."""
        assert self.law is not None
        assert self.number is not None
        if self.law.noise:
            return Series(self.equations, self.law.noise, centred=False)
        rest = self._rest(self.equations.stated.equations[0], self.number)
        return rest if rest is not None and rest.known.inputs else None

    def has_law(self, equation: Equation) -> bool:
        """Whether that law is in it."""
        return self.number in self.equations.known[equation.residual].laws

    def residual(self, equation: Equation) -> Series:
        """In a `System`, before the law's terms are taken from it."""
        centred = bool(equation.moments) and not equation.has_constant
        if self.law is None or self.number is None or not self.has_law(equation):
            return Series(self.equations, (equation.residual,), centred=centred)
        rest = self._rest(equation, self.number)
        assert rest is not None
        terms = (self.law.subject, *self.law.noise)
        if not rest.known.inputs:
            return Series(self.equations, terms, centred=centred)
        return Series(self.equations, (*terms, equation.residual), rest.left_out, centred)

    @property
    def spare_moments(self) -> int:
        """How many more there are than coefficients; negative for least squares."""
        count = sum(each.moments for each in self.equations.stated.equations)
        unknowns = len(self.equations.unknowns.names)
        if self.law is None or self.is_innovation:
            return count - unknowns
        form = self.law.form
        if self.law.fit == "minimum-distance":
            count += term_count(len(form.terms[0]) + form.lags * unknowns, form.degree) - 1
        return count - unknowns - len(form.terms)

    @property
    def quadratic_in(self) -> list[int]:
        """The few inputs in which the lag's slopes are quadratics, if power sums of those serve."""
        if not self._is_polynomial or self.equations.absorbs:
            return []
        known = self.periods[1].known
        inputs = sorted(known.multiplying)
        width = sum((self.equations.inputs[each].shape or (1,))[0] for each in inputs)
        is_fewer = known.has_quadratic_slopes and width < len(self.equations.unknowns.names)
        return inputs if is_fewer and sums_of_inputs_serve(self.motion, width) else []

    @property
    def has_sums(self) -> bool:
        """Whether a solver needs only power sums of the rows."""
        unknowns = len(self.equations.unknowns.names)
        is_few = self._is_polynomial and has_few_monomials(self.motion, unknowns)
        return is_few or bool(self.quadratic_in)

    @property
    def is_differentiated_on_rows(self) -> bool:
        """Whether each step of a solver does that, so that draws have no columns in common."""
        if self.is_innovation:
            return bool(self.equations.unknowns.names) and not self._is_polynomial
        residuals = map(self.residual, self.equations.stated.equations)
        return not all(each.known.has_fixed_slopes for each in residuals)

    @property
    def ends_with_sums(self) -> bool:
        """Whether all of a search or a draw needs no more, and all draws share their monomials."""
        if not self.has_sums or self.spare_moments > 0 or self.motion.estimated_shifter:
            return False
        equations = self.equations
        steps = (equations.stated.steps[each] for each in self.reporting if each != self.number)
        return not any(each.moves(equations) for each in steps)

    @property
    def is_loaded(self) -> bool:
        """Whether the law's productivity is loadings, and no earlier stage passes over the rows."""
        equations, stated = self.equations, self.equations.stated
        for step in (stated.steps[each] for each in self.solving):
            is_sieve = isinstance(step, Regress) and step.has_loadings(equations)
            is_total = isinstance(step, Mean) and step.is_settled(equations)
            is_fixed = not step.is_weighted and step.is_settled(equations)
            if not (is_sieve or is_total or is_fixed):
                return False
        return all(each.is_loaded for each in self.periods)

    @property
    def needs_rows(self) -> bool:
        """Whether a fit or a draw reads the variables again, once they are arranged."""
        equations, stated = self.equations, self.equations.stated
        shown = self.steps_for([*stated.tests.values(), *stated.statistics.values()])
        is_fixed = all(equations.known[each.instruments].is_fixed for each in stated.equations)
        has_rows = stated.marginal_effects or shown - self.solving - {self.number}
        is_loaded = self.is_loaded and (self.noise is None or self.noise_is_loaded)
        return bool(has_rows) or not (is_fixed and is_loaded)

    @property
    def noise_is_loaded(self) -> bool:
        """Whether it is the residual of the very sieve on whose columns productivity loads."""
        if self.noise is None or self.periods[0].sieve is None or not self.periods[0].is_loaded:
            return False
        inputs = [self.equations.inputs[each] for each in self.noise.known.inputs]
        is_added = self.noise.known.inputs <= self.noise.known.added
        return is_added and inputs == [Input("residual", (), True, self.periods[0].sieve)]

    @property
    def smooths_productivity(self) -> bool:
        """Whether the stated one comes from a first stage of output."""
        equations = self.equations
        known = equations.known[equations.stated.single["productivity"]]
        stages = (equations.stated.steps[each] for each in known.steps)
        is_fitted = any(isinstance(e, Regress) and e.is_of_output(equations) for e in stages)
        return is_fitted and equations.output not in known.inputs

    @cached_property
    def reported(self) -> tuple[list[int], list[int]]:
        """The values that parameters come from; and each one's place after the coefficients."""
        stated, first = self.equations.stated, len(self.equations.unknowns.names)
        last = {name: place for place, name in enumerate(self.labels)}
        wanted, values, kept = [last[name] for name in self.parameters], [], list(range(first))
        for names, value in (*stated.means.items(), *stated.report.items()):
            own = range(first, first := first + len(names))
            if set(own) & set(wanted):
                values.append(value)
                kept += own
        return values, list(map(kept.index, wanted))

    @cached_property
    def reporting(self) -> frozenset[int]:
        """The steps that the parameters and the persistence need."""
        single = self.equations.stated.single
        own = single.get("persistence", None if self.law else single.get("productivity"))
        return self.steps_for([*self.reported[0], *([] if own is None else [own])])

    @cached_property
    def solving(self) -> frozenset[int]:
        """The steps that a draw needs, but for the solver's law."""
        equations = self.equations.stated.equations
        needed = self.equations.steps_in(n for e in equations for n in (e.residual, e.instruments))
        return (needed | self.reporting) - {self.number}

    def steps_for(self, values: Sequence[int]) -> frozenset[int]:
        """Those that some values need, where the solver gives the results of its law."""
        equations = self.equations
        inputs = {n for each in values for n in equations.known[each].inputs}
        own = {n for n in inputs if equations.inputs[n].step == self.number}
        own = {n for n in own if self.law and not equations.inputs[n].by_row}
        steps = Known.of_all([equations.of_inputs[each] for each in inputs - own]).steps
        return steps | {self.number} if own and self.number is not None else steps

    @property
    def _is_polynomial(self) -> bool:
        """In the coefficients."""
        is_linear = self.is_innovation and all(e.known.has_fixed_slopes for e in self.periods)
        has_unknowns = bool(self.equations.unknowns.names)
        return is_linear and has_unknowns and self.motion.is_polynomial_in_one_lag

    def _rest(self, equation: Equation, number: int) -> Series | None:
        """The residual less that law's innovation, if that is only added to the rest."""
        equations = self.equations
        added = equations.known[equation.residual].added
        own = [n for n in added if equations.inputs[n] == Input("innovation", (), True, number)]
        rest = Series(equations, (equation.residual,), frozenset(own), centred=False)
        return rest if own and not rest.known.laws else None
