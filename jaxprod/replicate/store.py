"""A folder that keeps finished chunks of runs, so that a job can stop and go on."""

import json
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxprod.data.files.encoding import Arrays, Record
from jaxprod.data.files.fingerprint import Rounded
from jaxprod.errors import StoreError, StoreWarning, listing, warn_caller
from jaxprod.migration import gone_rule, stored_options
from jaxprod.replicate.archive import (
    DamagedFileError,
    archive_of,
    check_stamp,
    read_archive,
    stamp,
    to_json,
)
from jaxprod.replicate.work import Numbers, Results
from jaxprod.specification import Description
from jaxprod.writing import Location, write_atomically

_MANIFEST = "manifest.json"


class Chunk(NamedTuple):
    """Consecutive runs of one part of a job, such as one point of a grid."""

    part: int
    first: int
    stop: int

    def numbers(self) -> Numbers:
        """The numbers of its runs."""
        return np.arange(self.first, self.stop)


def chunks_of(parts: int, count: int, size: int) -> Iterator[Chunk]:
    """Split `count` runs of each part."""
    for part in range(parts):
        for first in range(0, count, size):
            yield Chunk(part, first, min(first + size, count))


class Store:
    """An existing store. Several processes may write different chunks to it at once."""

    def __init__(self, folder: Location) -> None:
        self.folder = Path(folder).expanduser()
        path = self.folder / _MANIFEST
        try:
            self.manifest: Record = json.loads(path.read_bytes())
        except OSError as error:
            raise StoreError(f"{self.folder} is not a store: {_MANIFEST} is missing.") from error
        except ValueError as error:
            raise StoreError(f"{path} is damaged. Restore it, or use another folder.") from error
        check_stamp(self.manifest, path)
        self.chunk_size: int = self.manifest["chunk_size"]

    @staticmethod
    def open(
        folder: Location,
        kind: str,
        specification: Mapping[str, Any],
        context: Mapping[str, Any],
        chunk_size: int,
    ) -> "Store":
        """Create a store, or check that the existing one is for this `specification`.

        `context` is whatever else it takes to show the results without the objects that ran them.
        """
        folder = Path(folder).expanduser()
        wanted = stamp(kind)
        # Listed first: another shard may create the manifest, then other files, at any moment.
        entries = [each.name for each in folder.glob("*") if not each.name.startswith(".")]
        if not (folder / _MANIFEST).exists():
            if entries:
                raise StoreError(
                    f"{folder} holds other files ({listing(entries)}) and is not a store. "
                    "Use a new or empty folder."
                )
            manifest = wanted | {
                "id": uuid.uuid4().hex,
                "chunk_size": chunk_size,
                "specification": specification,
                "sketches": {name: each.sketch() for name, each in _rounded("", specification)},
                "context": context,
            }
            write_atomically(folder / _MANIFEST, to_json(manifest).encode(), replace=False)

        store = Store(folder)
        found = store.manifest
        rounded = dict(_rounded("", specification))
        sketches = found.get("sketches", {})  # an earlier store has none

        def is_rounding(name: str) -> bool:
            return (
                name in sketches and name in rounded and rounded[name].agrees_with(sketches[name])
            )

        stored, given = _comparable(found["specification"], specification)
        differences = list(_differences("kind", found["kind"], kind).values()) or [
            text for name, text in _differences("", stored, given).items() if not is_rounding(name)
        ]
        for reason in _gone_rules(found["specification"], specification, found["jaxprod_format"]):
            raise StoreError(
                f"{folder} was begun under a rule that is gone: {reason}. Its results open with "
                "jaxprod.load. For more, use another folder."
            )
        if differences:
            raise StoreError(
                f"{folder} was made for something else: {'; '.join(differences[:8])}. "
                "Use another folder, or the same specification and data."
            )
        if changed := _differences("", found["versions"], wanted["versions"]).values():
            message = f"{folder} was begun with other library versions: {'; '.join(changed)}."
            warn_caller(message, StoreWarning)
        return store

    @staticmethod
    def existing(folder: Location | None) -> "Store | None":
        """The store in a folder, if one was begun there."""
        if folder is None or not (Path(folder).expanduser() / _MANIFEST).exists():
            return None
        return Store(folder)

    @property
    def requested(self) -> int:
        """The most runs that anyone has asked of each part."""
        names = (each.name for each in self.folder.glob("requested/*"))
        return max((int(name) for name in names if name.isdecimal()), default=0)

    def request(self, count: int) -> None:
        """Record a goal. Each is a file of its own, so writers never contend."""
        if count > self.requested:
            write_atomically(self.folder / "requested" / str(count), b"")

    def read(self, chunk: Chunk) -> Results | None:
        """As many of the chunk's leading runs as are stored and sound."""
        path = self._path(chunk)
        if not path.exists():
            return None
        try:
            header, arrays = read_archive(path)
        except DamagedFileError:
            header = {}
        if header != self._header(chunk):
            _warn_of_damage(path)
            return None
        return Results(*(arrays[name][: chunk.stop - chunk.first] for name in Results._fields))

    def write(self, chunk: Chunk, results: Results) -> None:
        """Keep a finished chunk."""
        write_atomically(self._path(chunk), archive_of(self._header(chunk), results._asdict()))

    def read_records(self) -> Iterator[tuple[Record, Arrays]]:
        """All the sound ones that `write_record` kept."""
        for path in sorted(self.folder.glob("records/*.npz")):
            try:
                header, arrays = read_archive(path)
            except DamagedFileError:
                header = {}
            if header.get("store") == self.manifest["id"]:
                yield header, arrays
            else:
                _warn_of_damage(path)

    def write_record(self, number: int, header: Mapping[str, Any], arrays: Arrays) -> None:
        """Keep results that are no table of runs."""
        path = self.folder / "records" / f"{number:010d}.npz"
        write_atomically(path, archive_of({"store": self.manifest["id"], **header}, arrays))

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / "chunks" / f"{chunk.part:04d}-{chunk.first:010d}.npz"

    def _header(self, chunk: Chunk) -> Record:
        return {"store": self.manifest["id"], "part": chunk.part, "first": chunk.first}


def _warn_of_damage(path: Path) -> None:
    message = f"{path} is damaged or from another store. A run computes it again."
    warn_caller(message, StoreWarning)


def _comparable(stored: object, given: object) -> list[Any]:
    """Both as they would be read back, since JSON has no tuples."""
    return [json.loads(to_json(each)) for each in _completed(stored, given)]


def _completed(stored: Any, given: Any) -> tuple[Any, ...]:
    """Both specifications, with every option that the runs depend on in each of their models."""
    if not (isinstance(stored, dict) and isinstance(given, Mapping)):
        return stored, given
    if isinstance(given, Description) and stored.get("class") == given["class"]:
        options = stored_options(given.cls, stored["options"])
        shown = {e.name: None for e in fields(given.cls) if e.metadata.get("only_shown")}
        return stored | {"options": options | shown}, given | {"options": given["options"] | shown}
    pairs = {key: _completed(stored[key], given[key]) for key in stored.keys() & given.keys()}
    return tuple(
        {**each, **{key: pair[side] for key, pair in pairs.items()}}
        for side, each in enumerate((stored, given))
    )


def _gone_rules(stored: Any, given: Any, format: int) -> Iterator[str]:
    if isinstance(given, Description) and isinstance(stored, dict):
        if stored.get("class") == given["class"]:
            yield from filter(None, [gone_rule(given.cls, stored["options"], format)])
    elif isinstance(stored, dict) and isinstance(given, Mapping):
        for key in stored.keys() & given.keys():
            yield from _gone_rules(stored[key], given[key], format)


def _differences(name: str, stored: Any, given: Any) -> dict[str, str]:
    """In words, by the dotted name of each part that differs."""
    if isinstance(stored, dict) and isinstance(given, dict):
        found: dict[str, str] = {}
        for key in {**stored, **given}:
            inner = f"{name}.{key}".lstrip(".")
            found |= _differences(inner, stored.get(key, "not set"), given.get(key, "not set"))
        return found
    if stored == given:
        return {}
    return {name: f"{name} is {stored!r:.80} there and {given!r:.80} here"}


def _rounded(name: str, part: object) -> Iterator[tuple[str, Rounded]]:
    """The digests in a specification that may differ by rounding, with their dotted names."""
    if isinstance(part, Rounded):
        yield name, part
    elif isinstance(part, Mapping):
        for key, inner in part.items():
            yield from _rounded(f"{name}.{key}".lstrip("."), inner)
