"""The firms behind a number, and whether they let it leave a sealed lab."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxprod.data.panels.panel import Floats, Indices, Panel
from jaxprod.errors import OptionError
from jaxprod.sealing import Rules


class Backing(NamedTuple):
    """The firms behind a number: each of them once, with its total size."""

    firms: Indices
    sizes: Floats

    @staticmethod
    def of(firm: Indices, size: Floats) -> "Backing":
        """Add up the sizes of each firm's rows."""
        firms, number = np.unique(firm, return_inverse=True)
        return Backing(firms, np.asarray(np.bincount(number, size, len(firms)), np.float64))

    @staticmethod
    def together(several: Sequence["Backing"]) -> "Backing":
        """The firms behind the sum of several numbers."""
        return Backing.of(*map(np.concatenate, zip(*several, strict=True)))

    def fault(self, rules: Rules) -> str:
        """Why the rules forbid it; empty if they do not, or if there is no firm to protect."""
        if not len(self.firms):
            return ""
        if len(self.firms) < rules.min_firms:
            return "too few firms"
        return "dominated" if self.is_dominated(rules) else ""

    def is_dominated(self, rules: Rules) -> bool:
        """With no size at all, nothing shows that no firm dominates."""
        return not self._shares(rules)[1].sum() <= rules.share

    def record(self, rules: Rules, panel: Panel, output: str, line: str, verdict: str) -> None:
        """Keep it for the checker. An empty `verdict` means that it was released."""
        firms, shares = self._shares(rules)
        rules.checks[output, line] = {
            "released": not verdict,
            "reason": verdict,
            "firms": len(self.firms),
            "largest_share": shares[0] if len(shares) else np.nan,
            "share_of_the_largest": shares.sum(),
            "largest_firms": ", ".join(map(str, panel.firms[firms])),
        }

    def _shares(self, rules: Rules) -> tuple[Indices, Floats]:
        top = np.argsort(-self.sizes, kind="stable")[: rules.largest]
        return self.firms[top], self.sizes[top] / (self.sizes.sum() or np.nan)


def sizes_for(
    rules: Rules, panel: Panel, roles: Mapping[str, Sequence[str]], own: Floats | None = None
) -> Floats:
    """What dominance is judged by, for each sorted row: the rules' size, `own`, or else output."""
    if rules.size is not None:
        own = panel._evaluate(rules.size).values
    elif own is None and roles.get("output"):
        logs = panel._evaluate(roles["output"][0]).values
        own = np.exp(logs - np.nanmax(logs))
    if own is None:
        raise OptionError(
            "The dominance rule needs each firm's size, and there is no output to take it from. "
            "Name one, as size='sales' (--dominance-size)."
        )
    return np.abs(np.nan_to_num(own))
