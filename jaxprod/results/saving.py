"""A fit in one file: the model, the panel and the results."""

import warnings
from pathlib import Path
from typing import Any

from jaxprod.data.encoding import decode_frame, encode_frame
from jaxprod.data.fingerprint import fingerprint
from jaxprod.data.panel import Panel
from jaxprod.data.selection import Selection, select
from jaxprod.errors import StoreError, StoreWarning
from jaxprod.numerics.estimate import Estimate, Solutions
from jaxprod.replicate.archive import Arrays, check_stamp, read_archive, stamp, write_archive
from jaxprod.results.model import Model
from jaxprod.results.solving import Solved
from jaxprod.specification import describe


def save_fit(path: Path, model: Model, panel: Panel, solved: Solved) -> None:
    """Write the file, replacing an earlier saved fit but nothing else."""
    if path.exists():
        try:
            _read(path)
        except StoreError as error:
            raise StoreError(f"{path} exists and is not a saved fit. Use another name.") from error
    frame, arrays = encode_frame(panel.frame)
    header = stamp("fit") | {
        "model": describe(model),
        "data": fingerprint(panel, model.roles()),
        "panel": {"firm": panel.firm, "time": panel.time, "frame": frame},
        "solution": solved.solution,
        "factor": solved.factor,
    }
    if fingerprint(_panel(header, arrays), model.roles()) != header["data"]:
        raise StoreError(
            f"The values of {panel.firm!r} would not survive saving. Make them numbers or text."
        )
    for prefix, part in (("estimate", solved.estimate), ("found", solved.found)):
        arrays |= {f"{prefix}_{k}": v for k, v in (part._asdict() if part else {}).items()}
    write_archive(path, header, arrays | {"influence": solved.influence})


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

    def part(prefix: str, names: tuple[str, ...]) -> list[Any]:
        return [arrays[f"{prefix}_{name}"] for name in names]

    solved = Solved(
        estimate=Estimate(*part("estimate", Estimate._fields)),
        influence=arrays["influence"],
        factor=header["factor"],
        found=Solutions(*part("found", Solutions._fields)) if "found_params" in arrays else None,
        solution=header["solution"],
    )
    return model, select(panel, model.roles()), solved


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    header, arrays = read_archive(path)
    check_stamp(header, path)
    return header, arrays


def _panel(header: dict[str, Any], arrays: Arrays) -> Panel:
    record = header["panel"]
    return Panel(decode_frame(record["frame"], arrays), firm=record["firm"], time=record["time"])


def _model(record: dict[str, Any]) -> Model:
    """Find the class among those already defined: a file must not be able to run code."""
    classes: list[type[Any]] = [Model]
    for cls in classes:
        classes.extend(cls.__subclasses__())
    for cls in reversed(classes):  # the latest definition first
        built_in = cls.__module__.startswith("jaxprod.")
        if cls.__name__ == record["class"] and built_in == ("code" not in record):
            return cls(**{name: _tuples(value) for name, value in record["options"].items()})
    raise StoreError(
        f"This fit is of a class named {record['class']!r}. Define or import it, then load again."
    )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
