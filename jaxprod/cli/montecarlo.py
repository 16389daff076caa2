"""`jaxprod montecarlo`."""

import argparse
from contextlib import nullcontext

from jaxprod.cli.main import tell
from jaxprod.cli.shards import SHARD_FLAG
from jaxprod.cli.study_file import read_study
from jaxprod.montecarlo.run import monte_carlo
from jaxprod.replicate.cluster import connect
from jaxprod.report.studies import STUDY_FORMATS, progress_of


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Run a study file, and print its summary."""
    parser.add_argument("study", metavar="STUDY.toml")
    parser.add_argument("--store", metavar="DIR", help="keep finished chunks here, and resume")
    parser.add_argument("--shard", **SHARD_FLAG)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--format", choices=STUDY_FORMATS, default="text", help="default text")
    args = parser.parse_args(argv)

    arguments = read_study(args.study)
    with nullcontext() if args.scheduler is None else connect(args.scheduler) as client:
        study = monte_carlo(**arguments, store=args.store, shard=args.shard, client=client)
    if study.finished < study.requested:
        tell(f"this shard is done, and the store has {progress_of(study)}")
    else:
        print(STUDY_FORMATS[args.format](study))
    return 0
