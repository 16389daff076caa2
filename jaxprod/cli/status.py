"""`jaxprod status`."""

import argparse
from pathlib import Path

from jaxprod.cli.main import tell
from jaxprod.errors import OptionError
from jaxprod.estimators.common.by_cell import STORE_KIND, progress_of_cells
from jaxprod.montecarlo.loading import load
from jaxprod.replicate.store import Store
from jaxprod.report.studies import STUDY_FORMATS, progress_of
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.study import Study


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Show what a store holds so far. It only reads, so a run may be under way."""
    parser.add_argument("store", metavar="DIR", help="a store, or a saved fit")
    parser.add_argument("--format", choices=STUDY_FORMATS, default="text", help="for a study")
    args = parser.parse_args(argv)

    # A run by groups has a store for its cells, and one for their draws.
    parts = [Path(args.store, name) for name in ("fits", "draws")]
    for path in [each for each in parts if Store.existing(each)] or [Path(args.store)]:
        _show(path, args.format)
    return 0


def _show(path: Path, form: str) -> None:
    store = Store.existing(path)
    holds_cells = store is not None and store.manifest["kind"] == STORE_KIND
    result = progress_of_cells(store) if store and holds_cells else load(path)
    if isinstance(result, Study):
        if form != "text":
            tell(progress_of(result))
        print(STUDY_FORMATS[form](result))
    elif form != "text":
        raise OptionError(f"--format {form} is for studies. Leave it out.")
    elif isinstance(result, str):
        print(f"{path} holds {result}.")
    elif isinstance(result, Bootstrap) and len(result.draws.dropna()) < 2:
        print(result)
    else:
        print(result.summary())
