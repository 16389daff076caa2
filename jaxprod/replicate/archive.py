"""The file format of all that jaxprod stores: named arrays and a JSON header, without pickle."""

import io
import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jaxprod import __version__
from jaxprod.data.files.encoding import Arrays, Record
from jaxprod.errors import StoreError

FORMAT_VERSION = 4


class DamagedFileError(StoreError):
    """A file is not what was written."""


def stamp(kind: str) -> Record:
    """The fields that every header begins with."""
    versions = {"jaxprod": __version__} | {name: version(name) for name in ("jax", "numpy")}
    return {"jaxprod_format": FORMAT_VERSION, "kind": kind, "versions": versions}


def check_stamp(header: object, path: Path) -> None:
    """Refuse a header that this release cannot read."""
    if not (isinstance(header, dict) and isinstance(header.get("jaxprod_format"), int)):
        raise DamagedFileError(f"{path} was not written by jaxprod. Check the path.")
    if header["jaxprod_format"] > FORMAT_VERSION:
        raise StoreError(
            f"{path} has format {header['jaxprod_format']}, and this jaxprod reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxprod."
        )


def to_json(value: object) -> str:
    """JSON, with NumPy's values as plain ones."""

    def plain(item: object) -> object:
        if isinstance(item, np.generic | np.ndarray):
            return item.tolist()
        raise StoreError(
            f"Cannot store {item!r:.80}. Options must be numbers, text or tuples of them."
        )

    return json.dumps(value, indent=1, default=plain)


def archive_of(header: Mapping[str, Any], arrays: Arrays) -> bytes:
    """A NumPy .npz file, whose checksums reveal any later damage."""
    buffer = io.BytesIO()
    encoded = np.frombuffer(to_json(header).encode(), np.uint8)
    np.savez(buffer, allow_pickle=False, header=encoded, **arrays)
    return buffer.getvalue()


def read_archive(path: Path) -> tuple[Record, Arrays]:
    """The header and the arrays."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise StoreError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        return json.loads(arrays.pop("header").tobytes()), arrays
    except Exception as error:  # zipfile and NumPy have many ways to report damage
        raise DamagedFileError(f"{path} is damaged, or was not written by jaxprod.") from error
