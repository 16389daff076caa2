"""Unpacking a compressed file, within limits."""

import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from typing import IO

from xopen import xopen

from jaxprod.errors import DataError, listing

MOST_BYTES = 20 * 10**9
# Tables shrink 3 to 50 times. The ratio is not held against a small file.
MOST_RATIO, _SMALL_BYTES = 500, 10**7
_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zip")
_PIECE = 2**24


@contextmanager
def unpacked(file: Path, formats: Collection[str]) -> Iterator[tuple[Path, str]]:
    """A plain file, temporary if this one is compressed, and the suffix that gives its format."""
    suffix = file.suffix.lower()
    if file.is_dir():
        yield file, suffix if suffix in (".feather", ".arrow") else ".parquet"
    elif suffix == ".zip":
        with zipfile.ZipFile(file) as archive:
            member = _only_table(archive, file, formats)
            _check_size(file, member.file_size)
            with archive.open(member) as stream, _copied(stream, file) as plain:
                yield plain, PurePath(member.filename).suffix.lower()
    else:
        inner = PurePath(file.stem).suffix.lower() if suffix in _SUFFIXES else suffix
        # Without its name, it is judged by its content: a browser may have unpacked a .gz.
        with file.open("rb") as named, open(named.fileno(), "rb", closefd=False) as raw:
            if (stream := xopen(raw, "rb", threads=0)) is not raw:
                with stream, _copied(stream, file) as plain:
                    yield plain, inner
                return
        if zipfile.is_zipfile(file):  # a workbook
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
def _copied(stream: IO[bytes], file: Path) -> Iterator[Path]:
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
