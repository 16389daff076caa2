"""A fit in one file: the model, the panel and the results."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxprod.data.files.encoding import Arrays, Record, decode_frame, encode_frame
from jaxprod.data.files.fingerprint import fingerprint
from jaxprod.data.panels.panel import Panel
from jaxprod.data.samples.selection import Selection
from jaxprod.data.samples.survey import MANY_CLUSTERS, Survey
from jaxprod.engine.encoding import decode_solved, encode_solved
from jaxprod.engine.model import Model
from jaxprod.engine.solving import Solved, cluster_count, rows_for
from jaxprod.errors import (
    DataWarning,
    OptionError,
    StoreError,
    StoreWarning,
    held_warnings,
    warn_caller,
)
from jaxprod.migration import stored_options, with_default
from jaxprod.options import check_choice
from jaxprod.replicate.archive import archive_of, check_stamp, read_archive, stamp
from jaxprod.sealing import Public, rules
from jaxprod.specification import describe
from jaxprod.writing import Kind, Output

SAVED_FIT = Kind("a saved fit", (), lambda path: bool(read_saved(path)))


def keeps_rows(rows: bool | None) -> bool:
    """That argument of `save`. The disclosure mode keeps rows only on request."""
    check_choice("rows", rows, (None, True, False))
    return rules() is None if rows is None else rows


def save_fit(output: Output, model: Model, selection: Selection, solved: Solved) -> None:
    """Write one fit."""
    record, arrays = encode_solved(solved)
    record["follows_presence"] = selection.follows_presence
    save_results(output, "fit", model, selection.panel, selection.survey, record, arrays)


def load_fit(header: Record, arrays: Arrays, path: Path) -> tuple[Model, Selection, Solved]:
    """What `save_fit` wrote. Nothing is estimated again, and nothing is imported."""
    model, panel, survey = model_and_data(header, arrays, path)
    if "inference" not in header:  # format 1
        influence = arrays["influence"]
        arrays["cov"] = header["factor"] * influence.T @ influence
    # A fit that does not say took any value for a sign of life, and its draws must do the same.
    selection = rows_for(model, panel, survey, None, header.get("follows_presence", False))
    solved = decode_solved(header, arrays)
    if (
        "small" not in header["model"]["options"]
        and cluster_count(selection, solved) >= MANY_CLUSTERS
    ):
        model = with_default(model, "small")  # which is then the same
    return model, selection, solved


def save_results(
    output: Output,
    kind: str,
    model: Model,
    panel: Panel,
    survey: Survey,
    record: Record,
    results: Arrays,
) -> None:
    """Write results of any kind, with the model and the data that they came from."""
    if rules() is not None:
        message = f"{output.path.name} holds the whole panel, and must stay in the lab."
        warn_caller(Public(message), DataWarning)
    frame, arrays = encode_frame(panel.frame)
    if panel._elsewhere is not None:
        arrays["elsewhere"] = panel._elsewhere
    header = stamp(kind) | {
        "model": describe(model),
        "data": fingerprint(panel, model.roles()),
        "panel": {"firm": panel.firm, "time": panel.time, "frame": frame} | panel._reading(),
        "spaces_count": panel._literal,
        "floors": panel._floors,
        "survey": survey.named,
    }
    if fingerprint(_panel(header, arrays), model.roles()) != header["data"]:
        raise StoreError(
            f"The values of {panel.firm!r} would not survive saving. Make them numbers or text."
        )
    output.write(archive_of(header | record, arrays | results))


def read_saved(path: Path) -> tuple[Record, Arrays]:
    """The header and the arrays."""
    header, arrays = read_archive(path)
    check_stamp(header, path)
    return header, arrays


def model_and_data(header: Record, arrays: Arrays, path: Path) -> tuple[Model, Panel, Survey]:
    """The model, panel and survey design that `save_results` wrote."""
    model = model_from(header["model"])
    panel = _panel(header, arrays)
    if fingerprint(panel, model.roles()) != header["data"]:
        raise StoreError(f"The panel in {path} no longer reads as it did when it was saved.")
    if describe(model).get("code") != header["model"].get("code"):
        message = (
            f"{type(model).__name__} has been edited since {path} was saved. The estimates are the "
            "saved ones, but a bootstrap would run the new code: fit again first."
        )
        warn_caller(message, StoreWarning)
    return model, panel, Survey(**header.get("survey", {}))


def with_equations(header: Record, given: object, path: Path) -> None:
    """Put a `MomentModel`'s function, which no file may hold, where the file has its digest."""
    records = [e["model"] for e in (header, *header.get("outcomes", ())) if "model" in e]
    records = [each for each in records if each["class"] == "MomentModel"]
    if not records:
        if given is not None:
            raise OptionError(f"model is for the fit of a MomentModel, and {path} is none.")
        return
    models = given if isinstance(given, list | tuple) else [given]
    functions = [getattr(each, "equations", each) for each in models]
    if not (functions and all(map(callable, functions))):
        raise StoreError(
            f"{path} is the fit of a MomentModel. Give that, as load(path, model=...)."
        )
    # Each model of a ladder has its own, and they are given in its order.
    stored = list(dict.fromkeys(each["options"]["equations"] for each in records))
    found = {digest: _matching(functions, records, digest) for digest in stored}
    if None in found.values():
        message = f"The equations are not those with which {path} was saved."
        if header["versions"] == stamp("fit")["versions"] or len(functions) != len(stored):
            raise StoreError(f"{message} Give the function as it was; for a ladder, a list of all.")
        message += " That may only be because JAX has changed. Check them."
        warn_caller(message, StoreWarning)
        found = dict(zip(stored, functions, strict=True))
    for each in records:
        each["options"]["equations"] = found[each["options"]["equations"]]


def _matching(functions: list[Any], records: list[Record], digest: str) -> object:
    record = next(each for each in records if each["options"]["equations"] == digest)
    for function in functions:
        with suppress(OptionError):  # another model's function need not suit these variables
            model = model_from(record | {"options": record["options"] | {"equations": function}})
            if describe(model)["options"]["equations"] == digest:
                return function
    return None


def model_from(record: Record) -> Model:
    """Find the class among those already defined: a file must not be able to run code."""
    classes: list[type[Any]] = [Model]
    for cls in classes:
        classes.extend(cls.__subclasses__())
    for cls in reversed(classes):  # the latest definition first
        built_in = cls.__module__.startswith("jaxprod.")
        if cls.__name__ == record["class"] and built_in == ("code" not in record):
            options = {name: _tuples(value) for name, value in record["options"].items()}
            model: Model = cls(**stored_options(cls, options))
            return model
    raise StoreError(
        f"This fit is of a class named {record['class']!r}. Define or import it, then load again."
    )


def _panel(header: Record, arrays: Arrays) -> Panel:
    # A fit that records no frequency was saved when time could only be a count.
    record = {"frequency": "count"} | header["panel"]
    panel = Panel.__new__(Panel)
    panel._literal = header.get("spaces_count", True)
    panel._floors = header.get("floors", {})
    with held_warnings(DataWarning):
        panel.__init__(decode_frame(record.pop("frame"), arrays), **record)  # type: ignore[misc]
    if "elsewhere" in arrays:
        panel._elsewhere = np.asarray(arrays["elsewhere"], bool)
    return panel


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
