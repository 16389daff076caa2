"""The roles that a user's variables have, as far as the equations show them."""

from collections.abc import Mapping, Sequence

from jaxprod.parts.equations.evaluating import Equations
from jaxprod.parts.equations.regressions import Regress


def roles_in(
    equations: Equations, expressions: Mapping[str, str | Sequence[str]]
) -> dict[str, list[str]]:
    """By role, the names in `d` that have it. An input is a state if it is its own instrument."""
    stated, names = equations.stated, list(expressions)
    others = [n for n in range(len(names)) if n not in (equations.output, *equations.optional)]
    elastic = {name for each in stated.elasticities for name in each}
    named = [{name} if isinstance(own, str) else set(own) for name, own in expressions.items()]
    inputs = [n for n in others if named[n] and named[n] <= elastic]
    instruments = [equations.known[each.instruments] for each in stated.equations]
    state = [n for n in inputs if any((n, 0) in each.rows for each in instruments)]
    free = [n for n in inputs if n not in state]
    shown = [*stated.elasticities.values(), stated.single.get("productivity")]
    needed = set[int]().union(*(_behind(equations, each) for each in shown if each is not None))
    stages = [e for e in stated.steps if isinstance(e, Regress) and e.is_of_output(equations)]
    revealing = {n for step in stages for n, _ in equations.known[step.on].rows}
    roles = {
        "output": [equations.output],
        "free": free,
        "state": state,
        "technology": [n for n in others if n in needed and n not in inputs],
        "conditioning": [n for n in others if n not in needed and n not in inputs],
        "optional": sorted(equations.optional),
        # The free inputs are, if output's first stage has only inputs to reveal productivity.
        "proxy": [n for n in free if n in revealing and revealing <= set(inputs)],
    }
    return {role: [names[each] for each in own] for role, own in roles.items()}


def _behind(equations: Equations, value: int) -> set[int]:
    """The variables that a row needs for it, where output stands for its own first stage."""
    needed = set()
    for number in equations.known[value].by_row:
        if (step := equations.inputs[number].step) is None:
            needed.add(number)
            continue
        own = equations.stated.steps[step]
        if not (isinstance(own, Regress) and own.is_of_output(equations)):
            needed = needed.union(*(_behind(equations, each) for each in own.arguments))
    return needed
