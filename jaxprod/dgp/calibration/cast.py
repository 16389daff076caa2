"""Which of a fit's variables play which part in a calibrated economy."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxprod.data.grammar.parsing import parse
from jaxprod.data.panels.panel import Panel
from jaxprod.dgp.calibration.evidence import FitEvidence
from jaxprod.errors import DataError

PRODUCTIVITY = "omega"
# Variables in these roles keep their values in the data.
_HELD = ("controls", "linear_conditioning", "exit")


class Column(NamedTuple):
    """How a simulated panel holds a variable, so that the user's expression finds it."""

    name: str
    in_levels: bool = False  # the variable is its logarithm


class Cast(NamedTuple):
    """Variables as the user wrote them."""

    predetermined: list[str]  # state inputs, then outside instruments
    responsive: list[str]  # free and flexible inputs, then what the proxy depends on
    exact_proxy: list[str]  # none or one: the fit's own, which reveals productivity exactly
    other_followers: list[str]
    shares: list[str]
    output: str
    held: list[str]
    proxies: list[str]  # of any estimator

    @property
    def movers(self) -> list[str]:
        """The variables that follow the `Dynamics`, in their order there after productivity."""
        return [*self.predetermined, *self.responsive]

    @property
    def followers(self) -> list[str]:
        """The exact proxy comes first."""
        return [*self.exact_proxy, *self.other_followers]

    @property
    def simulated(self) -> list[str]:
        """The economy's series, after productivity."""
        return [*self.movers, *self.followers, *self.shares, self.output]


def cast_of(
    evidence: FitEvidence, panel: Panel, others: Sequence[Mapping[str, Sequence[str]]]
) -> Cast:
    """`others` are the roles of further estimators, whose variables are needed too."""
    own = evidence.roles
    proxy = [name for name in own.get("proxy", ())[:1] if name not in own["state"]]
    known = [*own["output"], *evidence.inputs, *proxy, *evidence.shares]

    def new(names: Iterable[str]) -> list[str]:
        """Without those that follow from known ones, as a lag of an input does."""
        found = []
        for name in names:
            if not _follows_from(name, [each.name for each in columns_of(known, panel)]):
                found.append(name)
                known.append(name)
        return found

    everyone = [own, *others]
    # A control is held even if it follows from an input, since its coefficient is the data's.
    held = [name for name in own.get("controls", ()) if name not in known]
    known += held
    held += new(name for roles in everyone for role in _HELD for name in roles.get(role, ()))
    conditioning = new(own.get("conditioning", ()))
    instruments = new(own.get("instruments", ()))
    chosen = [name for name in (*own["free"], *own.get("flexible", ())) if name not in proxy]
    return Cast(
        predetermined=[*own["state"], *instruments],
        responsive=[*chosen, *conditioning],
        exact_proxy=proxy,
        other_followers=new(n for roles in everyone for names in roles.values() for n in names),
        shares=list(evidence.shares),
        output=own["output"][0],
        held=held,
        proxies=[name for roles in everyone for name in roles.get("proxy", ())],
    )


def columns_of(variables: Sequence[str], panel: Panel) -> list[Column]:
    """`log(sales)` becomes a column `sales`. Any other expression is a column's whole name."""
    expressions = [parse(text, panel.frame.columns) for text in variables]
    taken = {each.value for each in expressions if each.operation == "column"}
    columns = []
    for text, expression in zip(variables, expressions, strict=True):
        inner = expression.operands[0] if expression.operation == "log" else expression
        if expression.operation == "column":
            columns.append(Column(expression.value))
        elif inner.operation == "column" and inner.value not in taken:
            columns.append(Column(inner.value, in_levels=True))
        else:
            columns.append(Column(str(text)))
    return columns


def _follows_from(text: str, columns: Sequence[str]) -> bool:
    try:
        parse(text, columns)
    except DataError:
        return False
    return True
