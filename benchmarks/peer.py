"""StatsPAI as it ships. It is imported late, so that it is never part of our peak memory."""

import warnings
from typing import Any

import pandas as pd

import jaxprod as jp

FUNCTIONS = {
    "LevinsohnPetrin": "levinsohn_petrin",
    "OlleyPakes": "olley_pakes",
    "ACF": "ackerberg_caves_frazer",
}


def proxy_options(model: Any, panel: jp.Panel, draws: int = 0, seed: int = 0) -> dict[str, Any]:
    """Its arguments for the same model."""
    return {
        "output": model.output,
        "free": list(model.free),
        "state": list(model.state),
        "proxy": model.proxy[0],
        "panel_id": panel.firm,
        "time": panel.time,
        "polynomial_degree": model.degree,
        "productivity_degree": model.markov_degree,
        "functional_form": model.technology,
        "boot_reps": draws,
        "seed": seed,
    }


def proxy_fit(model: Any, panel: jp.Panel, draws: int = 0, seed: int = 0) -> Any:
    """Its fit of a proxy method, with a bootstrap if asked."""
    options = proxy_options(model, panel, draws, seed)
    return _quietly(FUNCTIONS[type(model).__name__], panel.frame, **options)


def system_gmm(frame: pd.DataFrame) -> Any:
    """Its two-step fit. The frame has year dummies, since its own instrument the other equation."""
    return _quietly(
        "xtabond",
        frame,
        y="y",
        x=frame.filter(like="in_").columns.tolist(),
        id="id",
        time="year",
        endogenous=["l(0/1).l", "l(0/1).k"],
        method="system",
        twostep=True,
        iv_equation="level",
    )


def _quietly(function: str, frame: pd.DataFrame, **options: Any) -> Any:
    import statspai

    with warnings.catch_warnings(action="ignore"):
        return getattr(statspai, function)(frame, **options)
