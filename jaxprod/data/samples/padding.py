"""Enlarging a sample to one of a few standard sizes, so that many share their compiled code."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxprod.data.samples.sample import Sample
from jaxprod.numerics.sampling import Sampling

# Beyond this many rows, running outweighs compiling and the ladder's rungs are closer.
_LARGE, _HUGE = 2**16, 2**19
_ROWS_A_FIRM = 8
# Columns whose length is a power of two compete for the same places in a processor's cache, which
# slowed draws by up to a half. So rows stop this far short of their rung.
_SHORT = 8
# Draws times rows, or times firms: about half a minute of work.
_LONG = 3 * 10**7
# A fit and so many draws take less time on so many further rows than one more size to compile.
FEW_DRAWS, _SPARE_ROWS = 1000, 2**14
_PERIODS_STEP, _SPARE_PERIODS, _FEWEST_LEVELS = 4, 64, 64


class Ladder(Enum):
    """What the time of a draw follows. That size takes small steps, and the others go with it."""

    # Loops over tiles skip the padding, so all sizes rise fourfold.
    TILES = "tiles"
    FIRMS = "firms"
    ROWS = "rows"
    # The square of the rows, or so much for each that a little padding outweighs compiling.
    CLOSE = "close"


class Periods(Enum):
    """What the periods mean to a model: only their order, an effect each, or a calendar."""

    # Only their order matters.
    ORDER = "order"
    # Each has an intercept. One without rows is passed over.
    EFFECTS = "effects"
    # They lay out its equations or instruments, and are part of its structure.
    CALENDAR = "calendar"


class Sizes(NamedTuple):
    """The lengths of a sample's arrays."""

    firms: int
    rows: int
    pairs: int

    def holds(self, other: "Sizes") -> bool:
        """Whether none of the other's is longer."""
        return all(own >= its for own, its in zip(self, other, strict=True))


class Layout(NamedTuple):
    """What else of a sample is compiled into its programs."""

    nlevels: int
    nperiods: int
    calendar: tuple[int, ...] = ()
    lead_in: int = 0


@dataclass(frozen=True)
class Padding:
    """How a model's samples are enlarged."""

    ladder: Ladder
    periods: Periods = Periods.ORDER

    def for_draws(self, sample: Sample, draws: int) -> "Padding":
        """A bootstrap that would spend longer on padding than on compiling takes closer sizes."""
        work = {Ladder.ROWS: draws * len(sample.firm), Ladder.FIRMS: draws * sample.nfirms}
        return replace(self, ladder=Ladder.CLOSE) if work.get(self.ladder, 0) > _LONG else self

    def sizes(self, sample: Sample) -> Sizes:
        """The rung for a sample. It has a firm and a row to spare, which all padding points to."""
        firms, rows, pairs = self._rungs(
            sample.nfirms + 1, len(sample.firm) + 1 + _SHORT, len(sample.linked) + _SHORT
        )
        own = Sizes(firms, rows - _SHORT, pairs - _SHORT)
        return Sizes(*sample.room) if sample.room and Sizes(*sample.room).holds(own) else own

    def _rungs(self, firms: int, rows: int, pairs: int) -> Sizes:
        size = max(rows, firms * _ROWS_A_FIRM)
        if self.ladder is Ladder.CLOSE or size > _LARGE:
            steps = 16 if rows > _HUGE else 4 if self.ladder is Ladder.TILES else 8
            return Sizes(rung(firms, 32, steps), rung(rows, 256, steps), rung(pairs, 256, steps))
        if self.ladder is Ladder.TILES:
            room = _fourfold(size, 4096)
            return Sizes(room // _ROWS_A_FIRM, room, room)
        if self.ladder is Ladder.FIRMS:
            places = rung(firms, 64)
            room = min(_fourfold(rows, 16 * places), _LARGE)
            return Sizes(places, room, room)
        room = rung(rows, 1024)
        return Sizes(_fourfold(firms, room // 4), room, room)

    def apply(
        self, sample: Sample, optional: Collection[str], sizes: Sizes | None = None
    ) -> Sample:
        """Add masked rows of a firm that does not exist. The `optional` roles are NaN there.

        Each added row is its own lag, by which `Sample._extent` knows them.
        """
        if sample.one_series:  # its length is its calendar
            return sample
        firms, rows, pairs = sizes or self.sizes(sample)
        arrays = {
            "variables": {
                role: lengthen(values, rows, np.nan if role in optional else 0)
                for role, values in sample.variables.items()
            },
            "firm": lengthen(sample.firm, rows, firms - 1),
            "period": lengthen(sample.period, rows, sample.nperiods - 1),
            "mask": lengthen(sample.mask, rows, False),
            "lag": np.append(sample.lag, np.arange(len(sample.lag), rows, dtype=np.int32)),
            "linked": lengthen(sample.linked, pairs, rows - 1),
        }
        layout = self.layout(sample)._asdict()
        return replace(with_firms(sample, firms), **arrays, **layout, room=None)

    def layout(self, sample: Sample) -> Layout:
        """That of the padded sample."""
        levels = sample.nlevels and rung(sample.nlevels, _FEWEST_LEVELS)
        if self.periods is Periods.CALENDAR:
            return Layout(levels, sample.nperiods, sample.calendar, sample.lead_in)
        if self.periods is Periods.ORDER:
            return Layout(levels, _fourfold(sample.nperiods, _SPARE_PERIODS))
        return Layout(levels, _PERIODS_STEP * math.ceil(sample.nperiods / _PERIODS_STEP))


def fewer_sizes(sizes: Sequence[Sizes]) -> list[Sizes]:
    """For each of some cells' own: that, or a larger cell's where few rows are added in all."""
    shared = list(sizes)
    for size, larger in pairwise(sorted(set(sizes), key=attrgetter("rows", "firms"))):
        moving = [own for own, now in zip(sizes, shared, strict=True) if now == size]
        if larger.holds(size) and sum(larger.rows - own.rows for own in moving) <= _SPARE_ROWS:
            shared = [larger if each == size else each for each in shared]
    return shared


def snug_sizes(samples: Sequence[Sample]) -> Sizes:
    """Close above the largest, for samples so many that running outweighs compiling."""
    firms = max(sample.nfirms for sample in samples) + 1
    rows = max(len(sample.firm) for sample in samples) + 1 + _SHORT
    pairs = max(len(sample.linked) for sample in samples) + _SHORT
    return Sizes(rung(firms, 32, 8), rung(rows, 256, 16) - _SHORT, rung(pairs, 256, 16) - _SHORT)


def with_firms(sample: Sample, firms: int) -> Sample:
    """With room for that many. Those added have no sampling weight, and share a cluster."""
    weights = sample.sampling.weights
    cluster = sample.sampling.cluster
    sampling = Sampling(
        None if weights is None else lengthen(weights, firms, 0),
        None if cluster is None else lengthen(cluster, firms, firms - 1),
    )
    unseen = None if sample.lives_unseen is None else lengthen(sample.lives_unseen, firms, False)
    owner = None if sample.owner is None else lengthen(sample.owner, firms, firms - 1)
    return replace(sample, nfirms=firms, sampling=sampling, lives_unseen=unseen, owner=owner)


def rung(size: int, least: int, steps: int = 1) -> int:
    """The least size on a ladder that rises from `least`, and doubles in `steps` equal steps."""
    if size <= least:
        return least
    step = max(least * 2 ** (((size - 1) // least).bit_length() - 1) // steps, 1)
    return step * math.ceil(size / step)


def _fourfold(size: int, least: int) -> int:
    return least if size <= least else _fourfold(size, 4 * least)


def lengthen(values: ArrayLike, length: int, filler: float) -> Any:
    """A NumPy array, with `filler` after the given rows."""
    given = np.asarray(values)
    longer = np.full((length, *given.shape[1:]), filler, given.dtype)
    longer[: len(given)] = given
    return longer
