"""A fit in one file: the model, the panel and the results."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxprod.data.encoding import Arrays, decode_frame, encode_frame
from jaxprod.data.fingerprint import fingerprint
from jaxprod.data.panel import Panel
from jaxprod.data.selection import Selection
from jaxprod.engine.model import Model
from jaxprod.engine.solving import Solved, rows_for
from jaxprod.errors import DataWarning, StoreError, StoreWarning
from jaxprod.numerics.estimate import Estimate, Screens, Solutions
from jaxprod.numerics.inference import Inference
from jaxprod.replicate.archive import check_stamp, read_archive, stamp, write_archive
from jaxprod.specification import describe, earlier_options

_NAMED = ("tests", "statistics", "arrays")


def save_fit(path: Path, model: Model, panel: Panel, solved: Solved) -> None:
    """Write the file, replacing an earlier saved fit but nothing else."""
    if path.exists():
        try:
            _read(path)
        except StoreError as error:
            raise StoreError(f"{path} exists and is not a saved fit. Use another name.") from error
    frame, arrays = encode_frame(panel.frame)
    results: Arrays = {}
    header = stamp("fit") | {
        "model": describe(model),
        "data": fingerprint(panel, model.roles()),
        "panel": {"firm": panel.firm, "time": panel.time, "frame": frame} | panel._reading(),
        "solution": solved.solution,
        "inference": _encode(solved.inference, "", results),
    }
    if fingerprint(_panel(header, arrays), model.roles()) != header["data"]:
        raise StoreError(
            f"The values of {panel.firm!r} would not survive saving. Make them numbers or text."
        )
    if solved.found is not None:
        found = solved.found._asdict()
        if (screens := found.pop("screens")) is not None:
            results |= {f"screens_{name}": each for name, each in screens._asdict().items()}
        results |= {f"found_{name}": each for name, each in found.items() if each is not None}
    write_archive(path, header, arrays | results)


def load_fit(path: Path) -> tuple[Model, Selection, Solved]:
    """What `save_fit` wrote. Nothing is estimated again, and nothing is imported."""
    header, arrays = _read(path)
    model, panel = _model(header["model"]), _panel(header, arrays)
    if fingerprint(panel, model.roles()) != header["data"]:
        raise StoreError(f"The panel in {path} no longer reads as it did when it was saved.")

    if describe(model).get("code") != header["model"].get("code"):
        message = (
            f"{type(model).__name__} has been edited since {path} was saved. The estimates are the "
            "saved ones, but a bootstrap would run the new code: fit again first."
        )
        warnings.warn(message, StoreWarning, stacklevel=3)

    if "inference" not in header:  # format 1
        influence = arrays["influence"]
        arrays["cov"] = header["factor"] * influence.T @ influence
    inference = _decode(header.get("inference", {}), "", arrays)
    found = None
    if "found_params" in arrays:
        found = Solutions(*_part(arrays, "found", Solutions._fields))
        if "screens_left" in arrays:
            found = found._replace(screens=Screens(*_part(arrays, "screens", Screens._fields)))
    return model, rows_for(model, panel), Solved(inference, found, header["solution"])


def _encode(inference: Inference, prefix: str, arrays: Arrays) -> dict[str, Any]:
    """Put the numbers into `arrays`, and return the names that the header must keep."""
    values = {f"estimate_{name}": each for name, each in inference.estimate._asdict().items()}
    values |= {"influence": inference.influence, "cov": inference.cov, "counts": inference.counts}
    record: dict[str, Any] = {}
    for field in _NAMED:
        record[field] = list(getattr(inference, field))
        values |= {f"{field}_{n}": v for n, v in enumerate(getattr(inference, field).values())}
    arrays |= {prefix + name: np.asarray(v) for name, v in values.items() if v is not None}
    if inference.unrestricted is not None:
        record["unrestricted"] = _encode(inference.unrestricted, prefix + "unrestricted_", arrays)
    return record


def _decode(record: dict[str, Any], prefix: str, arrays: dict[str, Any]) -> Inference:
    named: dict[str, Any] = {
        field: {
            name: arrays[f"{prefix}{field}_{n}"] for n, name in enumerate(record.get(field, []))
        }
        for field in _NAMED
    }
    inner = record.get("unrestricted")
    return Inference(
        Estimate(*_part(arrays, prefix + "estimate", Estimate._fields)),
        arrays[prefix + "influence"],
        arrays[prefix + "cov"],
        **named,
        counts=arrays.get(prefix + "counts"),
        unrestricted=_decode(inner, prefix + "unrestricted_", arrays) if inner else None,
    )


def _part(arrays: Arrays, prefix: str, names: tuple[str, ...]) -> list[Any]:
    return [arrays.get(f"{prefix}_{name}") for name in names]


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    header, arrays = read_archive(path)
    check_stamp(header, path)
    return header, arrays


def _panel(header: dict[str, Any], arrays: Arrays) -> Panel:
    # A fit that records no frequency was saved when time could only be a count.
    record = {"frequency": "count"} | header["panel"]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return Panel(decode_frame(record.pop("frame"), arrays), **record)


def _model(record: dict[str, Any]) -> Model:
    """Find the class among those already defined: a file must not be able to run code."""
    classes: list[type[Any]] = [Model]
    for cls in classes:
        classes.extend(cls.__subclasses__())
    for cls in reversed(classes):  # the latest definition first
        built_in = cls.__module__.startswith("jaxprod.")
        if cls.__name__ == record["class"] and built_in == ("code" not in record):
            options = {name: _tuples(value) for name, value in record["options"].items()}
            return cls(**earlier_options(cls) | options)
    raise StoreError(
        f"This fit is of a class named {record['class']!r}. Define or import it, then load again."
    )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
