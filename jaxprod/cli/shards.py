"""The flag `--shard`, for the tasks of a job array."""

import argparse
import re
from typing import Any

from jaxprod.replicate.shards import ShardOption


def _shard(text: str) -> ShardOption:
    if text == "slurm":
        return "slurm"
    if match := re.fullmatch(r"([0-9]+)/([0-9]+)", text):
        return int(match[1]), int(match[2])
    raise argparse.ArgumentTypeError(f"write it like 2/10, or as slurm, not {text!r}")


SHARD_FLAG: dict[str, Any] = {
    "metavar": "I/N",
    "type": _shard,
    "help": "do the Ith of N shares; or slurm, for the share of a job array's task",
}
