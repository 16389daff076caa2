"""The parts that Olley-Pakes, Levinsohn-Petrin and ACF can be built from, and which combine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Literal

from jaxprod.errors import OptionError
from jaxprod.estimators.base import option, role
from jaxprod.estimators.proxy.plain import PlainProxy
from jaxprod.estimators.proxy.technology import Function, second_order_names
from jaxprod.estimators.two_stage.law import complete_terms
from jaxprod.numerics.polynomial import term_count
from jaxprod.options import check_choice, check_integer, check_number

_MOST_LAW_TERMS, _MOST_COEFFICIENTS = 120, 60


@dataclass(frozen=True, kw_only=True)
class ProxyOptions(PlainProxy):
    """Everything beyond a Cobb-Douglas in value added with polynomials in both stages."""

    technology: str | Function = option("cobb-douglas", "cobb-douglas, or translog for ACF")
    coefficients: Mapping[str, float] | Sequence[tuple[str, float]] | None = option(
        None, "for a technology of your own, its coefficients' names and rough values"
    )
    flexible: Sequence[str] = role(
        "log intermediate inputs, if output is gross", shared=True, logs=True
    )
    log_share: Sequence[str] = role("log revenue share of each flexible input")

    conditioning: Sequence[str] = role("other variables that the proxy depends on", shared=True)
    first_stage: Literal["polynomial", "spline", "kernel"] = option(
        "polynomial", "polynomial, spline or kernel"
    )
    knots: int = option(3, "a spline's knots in each variable")
    bandwidth: float | None = option(None, "the kernel's, in standard deviations")
    time_interactions: bool = option(False, "give each period its own control function")

    survival: bool = option(False, "correct for exit")
    exit: str = role("1 in a firm's last period; by default exit is inferred", most=1)
    survival_degree: int = option(2, "degree of the polynomial in the probit of survival")
    shifters: Sequence[str] = role("variables that move next period's productivity", shared=True)
    markov_lags: int = option(1, "the lags of productivity in its law of motion")
    law_of_motion: Literal["polynomial", "local"] = option("polynomial", "polynomial or local")
    markov_bandwidth: float = option(0.5, "the local law's, in standard deviations")

    instruments: Sequence[str] = role("further instruments, dated as typed", shared=True)
    weighting: Literal["two-step", "cue"] = option(
        "two-step", "for further instruments: two-step, or cue for continuous updating"
    )

    def __post_init__(self) -> None:
        if self.coefficients is not None:
            try:
                named = dict(self.coefficients).items()
            except (TypeError, ValueError) as error:
                raise OptionError(
                    'coefficients maps names to values, such as {"a": 0.5}.'
                ) from error
            self._store("coefficients", tuple((str(k), check_number(k, v)) for k, v in named))
        super().__post_init__()

    def _check_parts(self) -> None:
        if not callable(self.technology):
            check_choice("technology", self.technology, ("cobb-douglas", "translog"))
        check_choice("first_stage", self.first_stage, ("polynomial", "spline", "kernel"))
        check_choice("law_of_motion", self.law_of_motion, ("polynomial", "local"))
        check_choice("weighting", self.weighting, ("two-step", "cue"))
        for name in ("time_interactions", "survival"):
            check_choice(name, getattr(self, name), (False, True))
        for name, most in (("knots", 50), ("survival_degree", 5), ("markov_lags", 5)):
            self._store(name, check_integer(name, getattr(self, name), 1, most))
        if self.bandwidth is not None:
            self._store("bandwidth", check_number("bandwidth", self.bandwidth, 0.01))
        self._store(
            "markov_bandwidth", check_number("markov_bandwidth", self.markov_bandwidth, 0.1)
        )
        self._store("survival", self.survival or bool(self.exit))
        for refused, reason in self._refusals():
            if refused:
                raise OptionError(reason)

    def _refusals(self) -> list[tuple[object, str]]:
        defaults = {each.name: each.default for each in fields(self)}
        local, curved = self.law_of_motion == "local", self.technology != "cobb-douglas"
        settings = {
            "knots": (self.first_stage == "spline", 'first_stage="spline"'),
            "bandwidth": (self.first_stage == "kernel", 'first_stage="kernel"'),
            "degree": (self.first_stage != "kernel", "a polynomial or spline first stage"),
            "survival_degree": (self.survival, "survival=True"),
            "markov_bandwidth": (local, 'law_of_motion="local"'),
            "weighting": (self.instruments, "instruments"),
            "coefficients": (callable(self.technology), "a technology of your own"),
        }
        return [
            *(
                (
                    not applies and getattr(self, name) != defaults[name],
                    f"{name} is a setting of {part}. Use both or neither.",
                )
                for name, (applies, part) in settings.items()
            ),
            (
                curved and not self._uses_moments,
                "Here the first stage gives free inputs one elasticity each, so the technology "
                "must be Cobb-Douglas. Use ACF.",
            ),
            (
                callable(self.technology) and not self.coefficients,
                "A technology of your own needs coefficients: their names and rough values.",
            ),
            (
                self.log_share and len(self.log_share) != len(self.flexible),
                "log_share needs one variable for each of flexible, in the same order.",
            ),
            (
                self.log_share and curved,
                "A mean share is an elasticity only with a Cobb-Douglas technology. Use GNR.",
            ),
            (
                local and (self.survival or self.shifters or self.markov_lags > 1),
                "The local law of motion is a function of one lag alone. With survival, shifters "
                "or markov_lags, use the polynomial.",
            ),
            (
                set(self.conditioning)
                & {self.output, *self.input_names(), *self.controls, *self.proxy},
                "conditioning is for variables that have no other place in the first stage. For a "
                'lagged input write "L.name".',
            ),
            (
                term_count(self._law_variables, self.markov_degree) > _MOST_LAW_TERMS,
                f"The law of motion would have more than {_MOST_LAW_TERMS} terms. Lower "
                "markov_degree, or use fewer lags or shifters.",
            ),
            (
                curved and len(self._coefficient_names) > _MOST_COEFFICIENTS,
                f"The technology has over {_MOST_COEFFICIENTS} coefficients. Use fewer inputs.",
            ),
        ]

    def input_names(self) -> Sequence[str]:
        return (*self.free, *self.flexible, *self.state)

    def parameter_names(self) -> Sequence[str]:
        effects = (f"effect: {name}" for name in self.shifters)
        return (*self.input_names(), *self._control_names, *self._further_names, *effects)

    def effect_names(self) -> Sequence[str]:
        """The columns of `fit.marginal_effects()`."""
        lags = (f"L{lag if lag > 1 else ''}.productivity" for lag in range(1, self.markov_lags + 1))
        return (*lags, *self.shifters)

    @property
    def _control_names(self) -> Sequence[str]:
        return self.controls

    @property
    def _further_names(self) -> Sequence[str]:
        """The technology's coefficients that are not elasticities."""
        if self.technology == "translog":
            return second_order_names(self.input_names())
        return list(dict(self.coefficients or ()))

    @property
    def _second_inputs(self) -> tuple[str, ...]:
        """The inputs whose elasticities the second stage settles."""
        unrestricted = () if self.log_share else self.flexible
        return (*self.free[self._early :], *unrestricted, *self.state)

    @property
    def _coefficient_names(self) -> Sequence[str]:
        first_order = () if callable(self.technology) else self._second_inputs
        return (*first_order, *self._control_names, *self._further_names)

    @property
    def _sieve_variables(self) -> int:
        inputs = {*self.free[self._early :], *self.flexible, *self.state}
        return len({*inputs, *self.proxy, *self.conditioning})

    @property
    def _sieve_terms(self) -> int:
        if self.first_stage == "kernel":
            return self._sieve_variables + 1
        splines = self.knots * self._sieve_variables * (self.first_stage == "spline")
        return term_count(self._sieve_variables, self.degree) + splines

    @property
    def _law_variables(self) -> int:
        return self.markov_lags + len(self.shifters) + self.survival

    @property
    def _law_terms(self) -> tuple[tuple[int, ...], ...]:
        return complete_terms(self._law_variables, self.markov_degree)

    @property
    def _has_parts(self) -> bool:
        """Whether any option calls for the second stage on the rows."""
        plain = {each.name for each in fields(PlainProxy)}
        added = (each for each in fields(ProxyOptions) if each.name not in plain)
        return any(getattr(self, each.name) != each.default for each in added)
