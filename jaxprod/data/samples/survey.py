"""The columns that say how firms were sampled: `cluster` and `sampling_weights`."""

from dataclasses import dataclass

import numpy as np

from jaxprod.data.panels.panel import Floats, Panel
from jaxprod.errors import DataError, OptionError

# With fewer, intervals are Student's. With more, the normal's is at most 2.5% shorter.
MANY_CLUSTERS = 50
# With fewer, a nominal 95% interval covers about 93% or less.
FEWEST_CLUSTERS = 20
# Of firms, panels often have only a few dozen, so the warning waits for fewer.
FEWEST_FIRMS = 10


@dataclass(frozen=True)
class Survey:
    """By default each firm is a cluster, and has a weight of one."""

    cluster: str | None = None
    sampling_weights: str | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, str | None):
                raise OptionError(f"{name} must name one column, not {value!r:.60}.")

    @property
    def named(self) -> dict[str, str]:
        """The options that were given."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def check(self, panel: Panel) -> None:
        """Refuse columns that cannot serve."""
        self.row_weights(panel)
        if self.cluster is not None:
            panel._codes(self.cluster)

    def row_weights(self, panel: Panel) -> Floats:
        """In the panel's sorted order, and NaN where there is none."""
        if self.sampling_weights is None:
            return np.ones(len(panel._rows))
        weights = panel._evaluate(self.sampling_weights).values
        if (weights < 0).any():
            raise DataError(
                f"The sampling weight {self.sampling_weights!r} is negative for "
                f"{panel._places(weights < 0)}. Give weights in levels, not logs."
            )
        return weights


NO_SURVEY = Survey()


def as_counts(weights: Floats) -> Floats:
    """Whole weights stand for copies of a firm. Others are scaled to a mean of one."""
    return weights / weights.mean() if (weights % 1).any() else weights


def few_clusters(count: int, name: str, what: str) -> str:
    """A message if there are too few for `what` to be trusted."""
    if count >= FEWEST_CLUSTERS:
        return ""
    return (
        f"{name!r} has only {count} clusters. With fewer than {FEWEST_CLUSTERS}, {what} may be far "
        "too small. Use a finer grouping, or report results by firm too."
    )
