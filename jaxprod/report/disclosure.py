"""The disclosure mode, for data that may not leave a sealed lab."""

from typing import Self

import pandas as pd

from jaxprod import sealing
from jaxprod.errors import OptionError
from jaxprod.options import check_integer, check_number
from jaxprod.report.escaping import as_plain_text
from jaxprod.report.rows import columns_of
from jaxprod.writing import Kind, Location, Output

_COLUMNS = ["released", "reason", "firms", "largest_share", "share_of_the_largest", "largest_firms"]
CHECKER = Kind(
    "a checker's file", (".csv",), lambda path: columns_of(path) == ["output", "line", *_COLUMNS]
)


class Disclosure:
    """While it is on, tables, summaries, plots, reports and messages show nothing of single firms.

    Use it in a `with` block, or between `start` and `stop`. It prepares output for a lab's review,
    and does not replace it: the lab's own review decides what may leave.

    Args:
        min_firms: The least number of firms behind a released number.
        dominance: (n, share): a number is suppressed if its n largest firms have over that share.
        size: The variable that those are shares of. By default it is what a figure is weighted
            by, such as revenue, and else output in levels.
        round_counts: Counts of rows and firms are rounded to a multiple of this.
        checker: A .csv file for `checks`, written when the mode ends. It must stay in the lab.
        overwrite: Whether that may replace a file that is not an earlier checker's file.
    """

    def __init__(
        self,
        *,
        min_firms: int = 10,
        dominance: tuple[int, float] = (2, 0.8),
        size: str | None = None,
        round_counts: int = 1,
        checker: Location | None = None,
        overwrite: bool = False,
    ) -> None:
        if not (isinstance(dominance, tuple | list) and len(dominance) == 2):
            raise OptionError(f"dominance is a pair such as (2, 0.8), not {dominance!r:.60}.")
        share = check_number("The share of dominance", dominance[1], 0)
        if not 0 < share <= 1:
            raise OptionError(f"The share of dominance lies between 0 and 1, not {share:g}.")
        if not isinstance(size, str | None):
            raise OptionError(f"size must name one variable, not {type(size).__name__}.")
        self._checker = None if checker is None else Output.at(checker, CHECKER, overwrite)
        self._rules = sealing.Rules(
            check_integer("min_firms", min_firms, 2),
            check_integer("The firms of dominance", dominance[0], 1),
            share,
            size,
            check_integer("round_counts", round_counts, 1),
        )

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def checks(self) -> pd.DataFrame:
        """For the checker: the firms and largest shares behind each line, and withheld messages.

        It names firms, so it must stay in the lab.
        """
        records = dict(self._rules.checks)
        for message, number in self._rules.messages.items():
            records["message", str(number)] = {"released": False, "reason": message}
        rows = [{"output": output, "line": line} | each for (output, line), each in records.items()]
        return pd.DataFrame(rows, columns=["output", "line", *_COLUMNS]).astype({"firms": "Int64"})

    def start(self) -> Self:
        """Turn the mode on, for the whole process."""
        if not any(each is self._rules for each in sealing.ACTIVE):
            sealing.ACTIVE.append(self._rules)
        return self

    def stop(self) -> None:
        """Turn it off, and write any checker's file."""
        sealing.ACTIVE[:] = [each for each in sealing.ACTIVE if each is not self._rules]
        if self._checker is not None:
            content = (
                self.checks.astype(object)
                .map(as_plain_text)
                .to_csv(index=False, lineterminator="\n")
            )
            self._checker.write(content.encode(errors="backslashreplace"))
