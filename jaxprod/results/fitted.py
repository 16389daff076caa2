"""What a fit and a grouped fit both give, and what their bootstraps both give."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import singledispatch
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from jaxprod.engine.drawing import Placement
from jaxprod.engine.model import Quantity
from jaxprod.errors import OptionError
from jaxprod.options import check_choice
from jaxprod.replicate.shards import ShardOption
from jaxprod.results import html, text
from jaxprod.results.estimates import Estimates
from jaxprod.results.saving import SAVED_FIT, keeps_rows
from jaxprod.sealing import rules
from jaxprod.writing import Location, Output

Rows: TypeAlias = Literal["sample", "all"]
Interval: TypeAlias = Literal["wald"] | None
Draws = TypeVar("Draws")


class Drawing(NamedTuple):
    """The arguments of `bootstrap` that decide the draws."""

    weights: ArrayLike
    draws: int | None
    seed: int | None
    cluster: str | None
    block_length: int | None
    every_firm: bool = False  # draw those that the fit does not use too, as other models may


class Section(NamedTuple):
    """A part of a summary, in both of its forms."""

    text: str
    html: str

    @staticmethod
    def table(frame: pd.DataFrame, title: str = "") -> "Section":
        """Under its title, if it has one."""
        return Section(f"{title}\n{text.table(frame)}".lstrip("\n"), html.table(frame, title))

    @staticmethod
    def words(words: str) -> "Section":
        """A paragraph."""
        return Section(words, html.paragraph(words))

    @staticmethod
    def notes(notes: list[str]) -> "Section":
        """A list of them."""
        return Section(text.paragraphs(notes), html.bullets(notes))


class Fitted(ABC, Generic[Draws]):
    """The results of a model, on all rows or in each cell."""

    @abstractmethod
    def tidy(self, level: float = 0.95, method: Interval = None) -> pd.DataFrame:
        """A row for each parameter."""

    def conf_int(self, level: float = 0.95, method: Interval = None) -> pd.DataFrame:
        """Columns `lower` and `upper`: Wald's intervals, or the robust ones where those mislead.

        `method="wald"` always gives Wald's. They are normal, or Student's with few clusters.
        """
        return self.tidy(level, method)[["lower", "upper"]]

    def productivity(self, residual: bool = True, *, rows: Rows = "sample") -> "pd.Series[float]":
        """Log productivity, indexed like the panel's rows and NaN outside the sample.

        It is output less the inputs' and controls' part. With `residual=False` the first stage's
        residual is taken out too, which leaves the productivity that the firm saw. With
        `rows="all"` every row that has output, inputs and controls gets one, as in `predict`.
        Its level depends on the elasticities, so compare levels only within a cell.
        """
        check_choice("residual", residual, (True, False))
        check_choice("rows", rows, ("sample", "all"))
        if rows == "all" and not residual:
            raise OptionError(
                'A row outside the sample has no first-stage residual. Leave out rows="all" or '
                "residual=False."
            )
        return self._by_row("productivity" if residual else "anticipated", rows)["productivity"]

    def elasticities(self, *, rows: Rows = "sample") -> pd.DataFrame:
        """Output elasticities, a column an input, on the same rows as `productivity`."""
        check_choice("rows", rows, ("sample", "all"))
        return self._by_row("elasticities", rows)

    def bootstrap(
        self,
        draws: int | None = None,
        *,
        seed: int | None = None,
        weights: ArrayLike = "resample",
        cluster: str | None = None,
        block_length: int | None = None,
        batch_size: int | None = None,
        store: Location | None = None,
        client: object = None,
        shard: ShardOption = None,
        progress: bool | None = None,
    ) -> Draws:
        """Estimate every stage again under many weightings of the firms. All cells share each one.

        Args:
            draws: How many; 1,000 by default.
            seed: 0 by default. Draw i depends only on the seed and on i.
            weights: "resample" draws firms with replacement, "bayesian" gives them exponential
                weights. Or a draws x firms array, its columns in the order of `panel.firms`.
            cluster: A column that groups whole firms, to draw in their place; by default, the
                fit's.
            block_length: For one firm's time series, the periods that are drawn together. By
                default, the cube root of their number.
            batch_size: Draws computed together. It affects speed and memory only.
            store: A folder for finished draws. The same call resumes; a larger one extends.
            client: A Dask client, to draw on its workers.
            shard: (I, N) to do only the Ith of N shares, or "slurm" for a job array's task.
            progress: Whether to show a bar; by default, only on a terminal.
        """
        placement = Placement(batch_size, store, client, progress, shard)
        return self._drawn(Drawing(weights, draws, seed, cluster, block_length), placement)

    def save(self, path: Location, *, rows: bool | None = None, overwrite: bool = False) -> None:
        """Write the model, the results and the whole panel to one file, for `jaxprod.load`.

        With `rows=False`, which is the default in the disclosure mode, it holds only the
        `Estimates`. It replaces an earlier saved fit, and any other file only with `overwrite`.
        """
        output = Output.at(path, SAVED_FIT, overwrite)
        return self._save(output) if keeps_rows(rows) else self._without_rows()._save(output)

    def summary(self) -> text.Summary:
        """The estimates and the notes as text. Many cells are shown by their distribution."""
        if rules() is not None:
            return self._without_rows().summary()
        return text.summary(*(each.text for each in self._sections()))

    def _repr_html_(self) -> str:
        if rules() is not None:
            return self._without_rows()._repr_html_()
        return html.block(*(each.html for each in self._sections()))

    @abstractmethod
    def _by_row(self, quantity: Quantity, rows: Rows) -> pd.DataFrame:
        """Indexed like the panel's rows."""

    @abstractmethod
    def _drawn(self, drawing: Drawing, placement: Placement) -> Draws:
        """Its bootstrap."""

    @abstractmethod
    def _save(self, output: Output) -> None:
        """With the panel."""

    @abstractmethod
    def _without_rows(self) -> Estimates:
        """All that may leave a sealed lab."""

    @abstractmethod
    def _sections(self) -> Iterator[Section]:
        """Those of its summary."""


class Resampled(ABC):
    """Draws around a fit, or around a grouped one."""

    # The fit and what drew its weights, unless the draws came from a store or are of a function.
    _origin: tuple[Any, Any] | None = None

    def __repr__(self) -> str:
        return f"<{self._title}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_origin": None}

    def conf_int(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Columns `lower` and `upper`, by "percentile", "basic", "normal" or "bca".

        The default is the percentile interval, or for dynamic GMM the basic one, with wider tails
        if few clusters are drawn.
        """
        return self.tidy(level, method)[["lower", "upper"]]

    def map(
        self,
        figure: Callable[[pd.DataFrame], Any],
        *,
        residual: bool = True,
        rows: Rows = "all",
        progress: bool | None = None,
    ) -> Any:
        """The `Bootstrap` of your own function of the rows, such as an outside estimator.

        Args:
            figure: It gets the rows of the firms that a draw has, with that draw's `productivity`,
                `elasticity_<input>` and `draw_weight`, by which it must weigh them. It returns a
                number, a list, a dict, a Series or a frame.
            residual: Whether productivity includes the first stage's residual.
            rows: Those of the fit's "sample", or "all" that have output and inputs.
            progress: Whether to show a bar; by default, only on a terminal.
        """
        return mapped(self, figure, residual, rows, progress)

    @abstractmethod
    def tidy(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """A row for each figure."""

    @property
    @abstractmethod
    def _title(self) -> str:
        """How many draws there are, and of what."""


@singledispatch
def mapped(boot: object, *arguments: object) -> object:
    """`Resampled.map`. The rows of draws are the analyses' subject, and they register it."""
    raise NotImplementedError
