"""The base class: options that are checked and hashable, and `fit`."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from jaxprod.data.panel import Panel
from jaxprod.data.sample import Sample
from jaxprod.data.selection import select
from jaxprod.errors import DataError, OptionError
from jaxprod.results.fit import Fit
from jaxprod.results.model import Model
from jaxprod.results.solving import solve
from jaxprod.specification import Specification


def role(help: str, *, least: int = 0, most: int | None = None) -> Any:
    """Declare a field that names variables. They reach the estimator as `sample[field name]`.

    The field takes one expression or a list of them. It stores a tuple, or a string if `most`
    is 1.
    """
    return field(default=(), metadata={"help": help, "role": (least, most)})


def option(default: Any, help: str) -> Any:
    """Declare a setting, with the help text of its command-line flag."""
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True, kw_only=True)
class Estimator(Specification, Model):
    """A method and its options: frozen, hashable, and holding no data.

    A subclass is a frozen dataclass that declares its variables with `role` and supplies
    `parameter_names` and `estimate`. Every other method that it inherits has a default.
    """

    # What `--method` calls it, beside the class name.
    short_name: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for each in fields(self):
            if "role" in each.metadata:
                least, most = each.metadata["role"]
                names = _names(each.name, getattr(self, each.name), least, most)
                self._store(each.name, names[0] if most == 1 and names else names)

    def fit(self, panel: Panel) -> Fit:
        """Estimate the model on a panel."""
        if not isinstance(panel, Panel):
            raise DataError(
                f"fit takes a Panel, not {type(panel).__name__}. "
                "Wrap a frame as Panel(frame, firm=..., time=...)."
            )
        selection = select(panel, self.roles())
        if selection.sample.nfirms < 2:
            raise DataError(
                f"Only one value of {panel.firm!r} has usable rows. "
                "Errors clustered by firm need at least two firms."
            )
        self.check(selection.sample)
        return Fit(self, selection, solve(self, selection.sample))

    def check(self, sample: Sample) -> None:
        """Refuse a sample that is too small for the model, before anything is compiled."""
        require_rows(len(sample.firm), len(self.parameter_names()), "usable rows")

    def roles(self) -> dict[str, tuple[str, ...]]:
        values = {
            each.name: getattr(self, each.name) for each in fields(self) if "role" in each.metadata
        }
        return {key: (names,) if isinstance(names, str) else names for key, names in values.items()}


def require_rows(rows: int, coefficients: int, what: str, advice: str = "fewer variables") -> None:
    """Refuse to fit as many coefficients as there are rows."""
    if rows <= coefficients:
        raise DataError(
            f"There are {rows:,} {what}, too few for {coefficients:,} coefficients. "
            f"Use more data or {advice}."
        )


def _names(name: str, value: object, least: int, most: int | None) -> tuple[str, ...]:
    if value is None:
        value = ()
    several = isinstance(value, Iterable) and not isinstance(value, str | set | frozenset)
    names = tuple(value) if several and isinstance(value, Iterable) else (value,)
    if not all(isinstance(each, str) and each for each in names):
        raise OptionError(f"{name} takes a variable name or a list of names, not {value!r:.80}.")
    if len(names) < least:
        raise OptionError(f"{name} is required: name at least {least} variable.")
    if most is not None and len(names) > most:
        raise OptionError(f"{name} takes at most {most} variable, not {len(names)}.")
    return tuple(map(str, names))
