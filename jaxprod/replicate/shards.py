"""Which share of a stored job this process does."""

import os
from typing import Literal, NamedTuple, TypeAlias

from jaxprod.errors import OptionError
from jaxprod.options import check_integer

ShardOption: TypeAlias = tuple[int, int] | Literal["slurm"] | None


class Shard(NamedTuple):
    """It takes every `total`th piece of the work, from that at `place`."""

    place: int = 0
    total: int = 1

    @staticmethod
    def of(given: object, store: object) -> "Shard":
        """Check the user's argument `shard`, and say which share of the work it means."""
        if given is None:
            return WHOLE
        if store is None:
            raise OptionError("A shard needs a store, where it meets the other shards.")
        if isinstance(given, str) and given == "slurm":
            return _in_job_array()
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise OptionError(f'shard must be a pair (I, N) or "slurm", not {given!r}.')
        total = check_integer("The number of shards", given[1], 1)
        # Job arrays count from 0 or from 1, and either way cover every remainder.
        return Shard(check_integer("The shard's index", given[0], 0, total) % total, total)

    def chunk_size(self, runs: int, usual: int) -> int:
        """For a new store: small enough that each shard has about four chunks."""
        return usual if self.total == 1 else min(usual, -(-runs // (4 * self.total)))


WHOLE = Shard()


def _in_job_array() -> Shard:
    try:
        task, first, last, total = (
            int(os.environ[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "MIN", "MAX", "COUNT")
        )
    except (KeyError, ValueError):
        raise OptionError(
            "This is no task of a SLURM job array: the SLURM_ARRAY_TASK variables are missing. "
            "Submit it with sbatch --array, or give the shard's place as I and N."
        ) from None
    step = max((last - first) // max(total - 1, 1), 1)
    stated = os.environ.get("SLURM_ARRAY_TASK_STEP", str(step))
    # With a list such as 1,2,5, a task cannot know its own place.
    if last - first != step * (total - 1) or (total > 1 and stated != str(step)):
        raise OptionError(
            f"The {total} tasks of this job array, from {first} to {last}, are not a range. "
            "Submit one such as 1-20 or 0-90:10, or give the shard's place as I and N."
        )
    return Shard((task - first) // step, total)
