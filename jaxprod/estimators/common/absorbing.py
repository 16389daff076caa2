"""The option `absorb`: fixed effects that are taken out of every stage, and never listed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from jaxprod.data.grammar.expression import levels_of
from jaxprod.data.panels.panel import Indices
from jaxprod.data.samples.sample import Sample
from jaxprod.errors import IdentificationWarning, JaxprodWarning, OptionError
from jaxprod.estimators.base import Estimator

_MOST_DUMMIES = 64


@dataclass(frozen=True, kw_only=True)
class AbsorbingEstimator(Estimator):
    """Its sample has each row's level as `sample.absorbed()`."""

    absorb: str | Sequence[str] | None = field(
        default=None, metadata={"help": "fixed effects, such as industry#year", "words": True}
    )

    _has_law_of_motion: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given: object = self.absorb
        if isinstance(given, list | tuple) and all(isinstance(each, str) for each in given):
            self._store("absorb", given := " ".join(given) or None)
        if not (given is None or (isinstance(given, str) and given.strip())):
            raise OptionError(
                f"absorb takes effects such as 'industry#year', or a list, not {given!r:.60}."
            )
        super().__post_init__()

    def roles(self) -> dict[str, tuple[str, ...]]:
        if self._absorb is None:
            return super().roles()
        # With lagged output on the right, the equation holds last period's effect too.
        return super().roles() | {"absorb": (levels_of(self._absorb, getattr(self, "ar1", False)),)}

    def _renamed_options(self, rename: Callable[[object], object]) -> dict[str, object]:
        own = {} if self._absorb is None else {"absorb": rename(self._absorb)}
        return super()._renamed_options(rename) | own

    def _for_draws(self, sample: Sample) -> tuple[Self, Sample]:
        """A dummy for each period costs a draw their cube, and absorbing them only the rows."""
        has_many = getattr(self, "time_effects", False) and sample.nperiods > _MOST_DUMMIES
        if not has_many or self._absorb or self._has_own_algebra:
            return self, sample
        try:
            model = replace(self, time_effects=False, absorb="period")  # type: ignore[call-arg]
        except OptionError:  # another option needs the dummies
            return self, sample
        variables = sample.variables | {"absorb": 1.0 * sample.period[:, None]}
        return model, replace(sample, variables=variables, nlevels=sample.nperiods)

    def _sample_remarks(self, sample: Sample) -> Sequence[tuple[type[JaxprodWarning] | None, str]]:
        if self._absorb is None:
            return ()
        usable = np.asarray(sample.mask)
        level = np.asarray(sample["absorb"])[usable, 0].astype(int)
        rows = np.bincount(level)
        note = f"{len(rows):,} effects of {self._absorb!r} are absorbed, and part of productivity."
        if alone := np.count_nonzero(rows == 1):
            note += f" {alone:,} of them have one row, which so adds nothing to the estimates."
        remarks: list[tuple[type[JaxprodWarning] | None, str]] = [(None, note)]
        if self._has_law_of_motion and _mostly_one_firm(level, np.asarray(sample.firm)[usable]):
            message = (
                f"Most effects of {self._absorb!r} belong to one firm each. An intercept for each "
                "firm biases the law of motion in a short panel, and with it the elasticities. "
                "Absorb groups of many firms, or use BlundellBond."
            )
            remarks.append((IdentificationWarning, message))
        return remarks

    @property
    def _absorb(self) -> str | None:
        return self.absorb if isinstance(self.absorb, str) else None


def _mostly_one_firm(level: Indices, firm: Indices) -> bool:
    """Whether most rows that share their level with others share it only with their own firm's."""
    shared = np.bincount(level)[level] > 1
    some_firm = np.zeros(level.max() + 1, int)
    some_firm[level] = firm
    mixed = np.bincount(level, firm != some_firm[level]) > 0
    return bool(np.sum(shared & ~mixed[level]) > shared.sum() / 2)
