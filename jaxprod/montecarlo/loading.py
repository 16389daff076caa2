"""`load`: anything that jaxprod has stored."""

from pathlib import Path
from typing import cast

from jaxprod.engine import cell_draws
from jaxprod.engine.drawing import stored_draws
from jaxprod.errors import StoreError
from jaxprod.estimators.base import Estimator
from jaxprod.estimators.common.by_cell import STORE_KIND, load_grouped_fit, progress_of_cells
from jaxprod.replicate.schedule import stored_runs
from jaxprod.replicate.store import Store
from jaxprod.results import estimates, grouped_fit
from jaxprod.results.bootstrap import Bootstrap, bootstrap_of
from jaxprod.results.estimates import Estimates, load_estimates
from jaxprod.results.fit import Fit
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.results.grouped_draws import stored_grouped
from jaxprod.results.grouped_fit import GroupedFit
from jaxprod.results.saving import load_fit, read_saved, with_equations
from jaxprod.results.study import Study
from jaxprod.writing import Location


def load(
    path: Location, model: object = None
) -> Fit | Bootstrap | Study | GroupedFit | GroupedBootstrap | Estimates:
    """Open a saved fit, or what is finished so far in a study's or a bootstrap's store.

    The fit of a `MomentModel` needs that `model`, or its function.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise StoreError(f"There is nothing at {path}. Check the path.")
    if not path.is_dir():
        header, arrays = read_saved(path)
        if header["kind"] == estimates.KIND:
            return load_estimates(header, arrays)
        with_equations(header, model, path)
        if header["kind"] == grouped_fit.KIND:
            return load_grouped_fit(header, arrays, path)
        found, selection, solved = load_fit(header, arrays, path)
        return cast(Estimator, found).result_type(found, selection, solved)
    # A command with --by keeps a store for its cells, and one for their draws.
    store = Store.existing(path / "draws") or Store.existing(path / "fits") or Store(path)
    if store.manifest["kind"] == "bootstrap":
        return bootstrap_of(stored_draws(store))
    if store.manifest["kind"] == cell_draws.KIND:
        return stored_grouped(store)
    if store.manifest["kind"] == STORE_KIND:
        raise StoreError(
            f"{store.folder} holds {progress_of_cells(store)}, without "
            "their data. Call fit again with this store, and keep the result with its save."
        )
    context = store.manifest["context"]
    return Study(context, stored_runs(store, len(context["points"])), store.requested)
