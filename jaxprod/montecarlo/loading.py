"""`load`: anything that jaxprod has stored."""

from pathlib import Path
from typing import cast

from jaxprod.engine.drawing import stored_draws
from jaxprod.errors import StoreError
from jaxprod.estimators.base import Estimator
from jaxprod.replicate.schedule import stored_runs
from jaxprod.replicate.store import Location, Store
from jaxprod.results.bootstrap import Bootstrap, bootstrap_of
from jaxprod.results.fit import Fit
from jaxprod.results.saving import load_fit
from jaxprod.results.study import Study


def load(path: Location) -> Fit | Bootstrap | Study:
    """Open a saved fit, or what is finished so far in a study's or a bootstrap's store."""
    path = Path(path).expanduser()
    if not path.exists():
        raise StoreError(f"There is nothing at {path}. Check the path.")
    if not path.is_dir():
        model, selection, solved = load_fit(path)
        return cast(Estimator, model).result_type(model, selection, solved)
    store = Store(path)
    if store.manifest["kind"] == "bootstrap":
        return bootstrap_of(stored_draws(store))
    context = store.manifest["context"]
    return Study(context, stored_runs(store, len(context["points"])), store.requested)
