"""The solutions of a search, as a table and in words."""

from collections import Counter
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxprod.engine.model import Model
from jaxprod.errors import IdentificationWarning, InstrumentWarning, listing
from jaxprod.numerics.estimate import Solutions
from jaxprod.numerics.screens import LARGEST_ERROR, PLAUSIBLE, Doubts, falls, is_noise, rivals
from jaxprod.numerics.status import Status
from jaxprod.results.doubts import Remark
from jaxprod.results.plausibility import IMPLAUSIBLE, NOT_ADMISSIBLE

_RANGE = f"{PLAUSIBLE[0]} to {PLAUSIBLE[1]}"
# For each verdict, what is said of the solutions that get it.
_LOSSES = {
    "moments rejected": "the moments are rejected",
    "implausible": f"an elasticity lies outside {_RANGE}",
    "wrong sign": "a free input falls when productivity rises",
    "mere noise": "productivity neither persists nor moves the free inputs",
    "spare moments": "further lags are rejected as instruments",
    "no root": "the moments are near zero, but have no root",
    "same answer": "the elasticities are much the same",
    "rival": (
        "every screen is passed too, but by no exact root, or with a worse fit of further lags, a "
        "worse sign or less persistence"
    ),
}
_RIVAL_BY_FIRST_STEP = (
    "every screen is passed too, but labour does not clearly rise with productivity, or the first "
    "step's criterion is higher"
)
_MOST_RIVALS_SHOWN = 4
VAGUE = "an elasticity is all but unknown"
OF_SOLUTION = " of the solution"  # ends the heading of a fact whose name a coefficient has


class SolutionList:
    """The distinct solutions, in the selection rule's order."""

    def __init__(self, model: Model, found: Solutions, selected: int) -> None:
        self._searched = len(found.distinct) > 1
        self._model, self._doubts = model, Doubts.about(model._inputs, found)
        self._found: Solutions = jax.tree.map(lambda each: each[found.distinct], found)
        self._names = list(model.parameter_names())
        self._selected = selected

    def table(self) -> pd.DataFrame:
        """A row for each."""
        found = self._found
        screens = self._found.screens
        facts = {
            "criterion": found.criterion,
            "status": [Status(code).label for code in found.status.tolist()],
            "admissible": found.admissible,
            "persistence": found.persistence,
            "selected": np.arange(len(found.status)) == self._selected,
        }
        if found.first_step is not None:
            facts["first_step"] = found.first_step
        if screens is not None:
            facts |= {
                "candidate": found.candidate,
                "moments_pvalue": chdtrc(screens.df, np.maximum(screens.statistic, 0)),
                "plausible": screens.plausible,
                "sign_z": screens.sign,
                "spare_pvalue": chdtrc(
                    np.where(screens.spare_df > 0, screens.spare_df, np.nan),
                    np.maximum(screens.spare_statistic, 0),
                ),
                "verdict": self._verdicts(),
            }
        params = pd.DataFrame(np.asarray(found.params), columns=self._names)
        about = pd.DataFrame(facts).rename(columns={n: n + OF_SOLUTION for n in self._names})
        return pd.concat([params, about], axis=1).rename_axis("solution")

    def notes(self) -> list[str]:
        """What a reader should know about how this solution came to be the estimate."""
        found, notes = self._found, []
        count = len(found.status)
        if not count:
            return []
        if not self._searched:
            notes.append("The solver began at the given start, and no other solution was sought.")
        elif self._selected:
            notes.append(
                f"This is solution {self._selected} of fit.solutions, not the selection rule's."
            )
        elif count > 1:
            reason = self._by_persistence() if found.screens is None else self._losses()
            notes.append(
                f"The search found {count} solutions: {reason}. See fit.solutions and fit.select."
            )
        if not found.admissible[self._selected]:
            notes.append(NOT_ADMISSIBLE)
        return notes

    def warnings(self) -> list[Remark]:
        """The reasons to doubt the rule's choice. A user who chose another has been told them."""
        doubts, found, candidates = self._doubts, self._found, self._model.candidates()
        warnings: list[Remark] = []
        if doubts.no_candidate:
            among = "" if found.screens is None else " of those that do best on the other screens"
            message = (
                f"None of the solutions {candidates}, so the selection rule takes the lowest "
                f"criterion{among}. Some instruments may not be valid."
            )
            warnings.append(Remark(InstrumentWarning, message, "instruments rejected"))
        if self._selected:
            return warnings
        if doubts.implausible:
            message = (
                f"No candidate solution is plausible: the estimate ({self._values(0)}) has "
                f"an elasticity outside {_RANGE}, on average or for many firms. Do not report it "
                "as it is. Check the variables, look at fit.solutions, or add instruments."
            )
            warnings.append(Remark(IdentificationWarning, message, IMPLAUSIBLE))
        if doubts.wrong_sign:
            message = (
                f"At the estimate ({self._values(0)}) a free input falls when productivity "
                "rises, and no other candidate passes the screens. This may be a false root, whose "
                "productivity is really an input's price, or the model may not suit these data. "
                + self._further_instruments("help")
            )
            warnings.append(
                Remark(IdentificationWarning, message, "an input falls with productivity")
            )
        if doubts.noise:
            message = (
                f"At the estimate ({self._values(0)}) productivity neither persists nor "
                "moves the free inputs, and no plausible candidate does better. It may be a false "
                "root whose productivity is only noise, as when the proxy is measured with error. "
                "Try another proxy."
            )
            warnings.append(Remark(IdentificationWarning, message, "productivity is mere noise"))
        if doubts.rivals:
            warnings.append(Remark(IdentificationWarning, self._rivals(), "rival solutions"))
        return warnings

    @property
    def has_rivals(self) -> bool:
        """Whether another root does as well as the choice, however near it is."""
        found = self._found
        if found.screens is None or self._selected:
            return False
        roots = found.screens.left & (found.status == Status.CONVERGED)
        return bool(self._doubts.rivals or roots.sum() > 1)

    def admissible_other(self) -> str:
        """A sentence that shows a candidate with all elasticities between 0 and 1, if any."""
        rows = np.flatnonzero(self._found.candidate & self._found.admissible)
        if not len(rows):
            return ""
        return f"At solution {rows[0]} of fit.solutions, {self._values(int(rows[0]))}. "

    def _verdicts(self) -> list[str]:
        """For each solution but the first, the screen on which it lost."""
        found = self._found
        screens = self._found.screens
        assert screens is not None
        noise = is_noise(screens.sign, found.persistence)
        passed = np.column_stack([found.candidate, screens.plausible, ~falls(screens.sign), ~noise])
        least_squares = np.isnan(np.asarray(screens.df)).all()
        failures = ["higher criterion" if least_squares else "moments rejected"]
        failures += ["implausible", "wrong sign", "mere noise"]
        if not len(passed):
            return []
        verdicts = ["chosen"]
        # Those that no screen puts behind may still be no reason for doubt.
        is_outranked = (found.status == Status.NO_ROOT) & (found.status[:1] != Status.NO_ROOT)
        harmless = np.where(is_outranked, "no root", "same answer")
        last = np.where(rivals(self._model._inputs, found), "rival", harmless)
        for row, left, own in zip(passed[1:], screens.left[1:], last[1:], strict=True):
            behind = np.flatnonzero(passed[0] & ~row)
            if len(behind):
                verdicts.append(failures[behind[0]])
            elif not row.all():  # the choice fails the same screens
                verdicts.append(failures[int(np.argmin(row))])
            else:
                verdicts.append(str(own) if left else "spare moments")
        return verdicts

    def _losses(self) -> str:
        verdicts, clauses = self._verdicts(), []
        if "higher criterion" in verdicts:
            return "this has the lowest criterion"
        by_first_step = self._found.first_step is not None
        losses = _LOSSES | {"rival": _RIVAL_BY_FIRST_STEP} if by_first_step else _LOSSES
        for verdict, count in Counter(verdicts[1:]).items():
            where = f"solution {verdicts.index(verdict)}" if count == 1 else f"{count} of them"
            clauses.append(f"at {where} {losses[verdict]}")
        return "; ".join(clauses)

    def _by_persistence(self) -> str:
        found, candidates = self._found, self._model.candidates()
        roots = found.candidate.sum()
        good = (found.candidate & found.admissible).sum()
        if roots > 1 and good == 1:
            return f"{roots} {candidates}, and this is the only admissible one"
        if roots > 1:
            return (
                f"{roots} {candidates}, {good} of them admissible, and of "
                "those this has the most persistent productivity"
            )
        if (found.status == Status.NO_ROOT).any() and roots:
            return "this is the only root"
        return "this has the lowest criterion"

    def _rivals(self) -> str:
        rows = [0, *np.flatnonzero(rivals(self._model._inputs, self._found)).tolist()]
        lines = [
            f"solution {row}: {self._values(row)}, persistence {self._found.persistence[row]:.2f}"
            for row in rows[:_MOST_RIVALS_SHOWN]
        ]
        if hidden := len(rows) - len(lines):
            lines.append(f"and {hidden} more")
        return "\n".join(
            [
                f"{len(rows)} solutions pass every screen, and these data cannot tell them apart. "
                "The estimate is the first.",
                *lines,
                self._further_instruments("separate them") + " If you know which is right, take it "
                "with fit.select. Otherwise see fit.robust_conf_int().",
            ]
        )

    def _further_instruments(self, purpose: str) -> str:
        if "instruments" in self._model.roles():
            return f"A price or a second lag as a further instrument may {purpose}."
        return f"A lower degree or more firms may {purpose}."

    def _values(self, row: int) -> str:
        values = dict(zip(self._names, self._found.params[row].tolist(), strict=True))
        names = self._model._elasticity_names
        return ", ".join(f"{name} = {values[name]:.3f}" for name in names)


def vague_elasticities(std_errors: Mapping[str, float]) -> list[Remark]:
    """A lone root can be far from the truth too, where the moments hardly change along a line."""
    vague = [repr(name) for name, error in std_errors.items() if error > LARGEST_ERROR]
    if not vague:
        return []
    message = (
        f"These data say almost nothing about the elasticity of {listing(vague)}: its 95% interval "
        f"is wider than the whole plausible range, {_RANGE}. See fit.robust_conf_int()."
    )
    return [Remark(IdentificationWarning, message, VAGUE)]
