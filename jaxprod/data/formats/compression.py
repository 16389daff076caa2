"""Unpacking a compressed file, within limits."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from typing import Any

from jaxprod.errors import DataError, listing
from jaxprod.options import import_extra

MOST_BYTES = 20 * 10**9
# Tables shrink 3 to 50 times. The ratio is not held against a small file.
MOST_RATIO, _SMALL_BYTES = 500, 10**8
_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zip")
_PIECE = 2**24


def _open_zstandard(file: Path) -> Any:
    return import_extra("pyarrow", "parquet", "Zstandard").input_stream(str(file), "zstd")


# By their first bytes, since R compresses its files without saying so in their names.
_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstandard,
}


@contextmanager
def unpacked(file: Path, formats: Collection[str]) -> Iterator[tuple[Path, str]]:
    """A plain file, temporary if this one is compressed, and the suffix that gives its format."""
    suffix = file.suffix.lower()
    with file.open("rb") as raw:
        head = raw.read(16)
    opener = next((each for magic, each in _OPENERS.items() if head.startswith(magic)), None)
    inner = PurePath(file.stem).suffix.lower() if suffix in _SUFFIXES else suffix
    if suffix == ".zip":
        with zipfile.ZipFile(file) as archive:
            member = _only_table(archive, file, formats)
            _check_size(file, member.file_size)
            with archive.open(member) as stream, _copied(stream, file) as plain:
                yield plain, PurePath(member.filename).suffix.lower()
    elif opener is not None:
        with opener(file) as stream, _copied(stream, file) as plain:
            yield plain, inner
    else:
        if head.startswith(b"PK\x03\x04"):  # a workbook
            with zipfile.ZipFile(file) as archive:
                _check_size(file, sum(member.file_size for member in archive.infolist()))
        yield file, inner


def _only_table(archive: zipfile.ZipFile, file: Path, formats: Collection[str]) -> zipfile.ZipInfo:
    paths = {PurePath(member.filename): member for member in archive.infolist()}
    tables = [path for path in paths if path.suffix.lower() in formats and path.name[0] != "."]
    tables = [path for path in tables if path.stem.lower() != "readme"]
    if len(tables) != 1:
        raise DataError(
            f"{file.name!r} must hold one table, but holds {listing(list(paths)) or 'nothing'}. "
            "Unpack the one that you want."
        )
    return paths[tables[0]]


@contextmanager
def _copied(stream: Any, file: Path) -> Iterator[Path]:
    with TemporaryDirectory(prefix="jaxprod-") as folder:
        plain = Path(folder) / "table"
        with plain.open("wb") as target:
            while piece := stream.read(_PIECE):
                _check_size(file, target.tell() + len(piece))
                target.write(piece)
        yield plain


def _check_size(file: Path, size: int) -> None:
    if size > min(MOST_BYTES, max(_SMALL_BYTES, MOST_RATIO * file.stat().st_size)):
        raise DataError(
            f"{file.name!r} unpacks to over {size / 1e9:,.1f} GB. The limit is "
            f"{MOST_BYTES / 1e9:g} GB, and {MOST_RATIO} times a file's own size. If that is "
            "right, unpack it or save it as CSV yourself."
        )
