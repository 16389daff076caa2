"""What estimation gave, as named arrays and a record for a file's header."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxprod.data.files.encoding import Arrays, Record
from jaxprod.engine.solving import Solved
from jaxprod.numerics.estimate import Estimate, Screens, Solutions
from jaxprod.numerics.inference import Inference

_NAMED = ("tests", "statistics", "arrays")


def encode_solved(solved: Solved) -> tuple[Record, Arrays]:
    """One fit's results, as a record for JSON and arrays for an archive."""
    arrays: Arrays = {}
    record = {"solution": solved.solution, "inference": _encode(solved.inference, "", arrays)}
    if solved.found is not None:
        found = solved.found._asdict()
        if (screens := found.pop("screens")) is not None:
            arrays |= {f"screens_{name}": each for name, each in screens._asdict().items()}
        arrays |= {f"found_{name}": each for name, each in found.items() if each is not None}
    return record, arrays


def decode_solved(record: Record, arrays: Arrays) -> Solved:
    """One fit's results, from what `encode_solved` gave."""
    found = None
    if "found_params" in arrays:
        found = Solutions(*_part(arrays, "found", Solutions._fields))
        if "screens_left" in arrays:
            found = found._replace(screens=Screens(*_part(arrays, "screens", Screens._fields)))
    return Solved(_decode(record.get("inference", {}), "", arrays), found, record["solution"])


def encode_several(several: Sequence[Solved]) -> tuple[list[Record], Arrays]:
    """Arrays of one name are joined, since thousands of small ones are slow to write."""
    records, pieces = [], defaultdict(list)
    for record, arrays in map(encode_solved, several):
        shapes = {name: "x".join(map(str, np.shape(each))) for name, each in arrays.items()}
        records.append(record | {"shapes": shapes})
        for name, values in arrays.items():
            pieces[name].append(np.ravel(values))
    return records, {name: np.concatenate(each) for name, each in pieces.items()}


def decode_several(records: Sequence[Record], joined: Arrays) -> list[Solved]:
    """The results of several fits, from what `encode_several` gave."""
    several = []
    taken = defaultdict[str, int](int)
    for record in records:
        arrays: Arrays = {}
        for name, text in record["shapes"].items():
            shape = [int(length) for length in text.split("x") if length]
            arrays[name] = joined[name][taken[name] :][: math.prod(shape)].reshape(shape)
            taken[name] += math.prod(shape)
        several.append(decode_solved(record, arrays))
    return several


def _encode(inference: Inference, prefix: str, arrays: Arrays) -> Record:
    """Put the numbers into `arrays`, and return the names that the header must keep."""
    values = {f"estimate_{name}": each for name, each in inference.estimate._asdict().items()}
    values |= {"influence": inference.influence, "cov": inference.cov, "counts": inference.counts}
    record: Record = {}
    for field in _NAMED:
        record[field] = list(getattr(inference, field))
        values |= {f"{field}_{n}": v for n, v in enumerate(getattr(inference, field).values())}
    arrays |= {prefix + name: np.asarray(v) for name, v in values.items() if v is not None}
    if inference.unrestricted is not None:
        record["unrestricted"] = _encode(inference.unrestricted, prefix + "unrestricted_", arrays)
    return record


def _decode(record: Record, prefix: str, arrays: dict[str, Any]) -> Inference:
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
