"""The one way to write a file: whole or not at all, and never over the user's data."""

import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from errno import EACCES
from pathlib import Path
from typing import NamedTuple

from jaxprod.errors import OptionError, StoreError, listing, setting
from jaxprod.options import check_choice
from jaxprod.sealing import Public

Location = str | os.PathLike[str]

_WAITS = (0.02, 0.1, 0.5, 1, 3)
# Every file or folder that data were read from.
_inputs: set[Path] = set()


class Kind(NamedTuple):
    """What an output holds, and how an earlier one is told from any other file."""

    name: str
    suffixes: tuple[str, ...]  # none if any will do
    is_earlier: Callable[[Path], bool]


@dataclass(frozen=True)
class Output:
    """A place to write. It is checked when it is made, so make it before the work."""

    path: Path
    kind: Kind
    overwrite: bool

    @staticmethod
    def at(place: Location, kind: Kind, overwrite: bool = False) -> "Output":
        """With `overwrite`, any file but an input may be replaced."""
        check_choice("overwrite", overwrite, (False, True))
        path = Path(place).expanduser().absolute()
        if kind.suffixes and path.suffix.lower() not in kind.suffixes:
            raise OptionError(
                f"The name {path.name!r} must end in one of {listing(kind.suffixes)}."
            )
        output = Output(path, kind, overwrite)
        output._check()
        return output

    def write(self, content: bytes) -> None:
        """Check the place once more, since the work took time, and write."""
        self._check()
        write_atomically(self.path, content)

    def _check(self) -> None:
        if fault := self._fault(_real(self.path)):
            raise StoreError(Public(f"{self.path} {fault}"))

    def _fault(self, path: Path) -> str:
        if not _inputs.isdisjoint(path.parents):
            return "would be a part of the input, which is never changed. Use another place."
        if not os.path.exists(path):
            folder = next(each for each in path.parents if os.path.exists(each))
            is_open = folder.is_dir() and os.access(folder, os.W_OK)
            return "" if is_open else f"cannot be written in {folder}. Use another place."
        if any(is_same_file(path, each) for each in _inputs):
            return "is the input, which is never replaced. Use another name."
        if not (path.is_file() and os.access(path, os.W_OK)):
            return "is a folder or is read-only. Use another name."
        if self.overwrite or not path.stat().st_size:
            return ""
        with suppress(Exception):  # whatever cannot be read as ours is not ours
            if self.kind.is_earlier(path):
                return ""
        return (
            f"exists and is not {self.kind.name}. Use another name, or replace it with "
            f"{setting('overwrite', True)}."
        )


def protect_input(place: Location) -> None:
    """From now on, no output replaces this file."""
    _inputs.add(_real(Path(place).expanduser()))


@contextmanager
def own_inputs() -> Iterator[None]:
    """For a command: what it reads is its input, and may be a later command's output."""
    before = set(_inputs)
    try:
        yield
    finally:
        _inputs.intersection_update(before)


def is_same_file(one: Path, other: Path) -> bool:
    """Through any links, and whether or not they exist yet."""
    with suppress(OSError):
        return _real(one).samefile(_real(other))
    return _real(one) == _real(other)


def write_atomically(path: Path, content: bytes, replace: bool = True) -> None:
    """Leave `path` either whole or as it was, with its links, mode and owner.

    Only a store, whose folder is its own, calls this without an `Output`. Without `replace`, the
    first writer wins.
    """
    target = _real(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        exists = target.exists()
        temporary.touch(0o600 if exists else 0o666)
        _fill(temporary, content)
        if not replace:
            with suppress(OSError):  # it exists, or the file system has no hard links
                os.link(temporary, target)
            if not target.exists():
                _replace(temporary, target)
        elif exists and not _takes_the_place(temporary, target):
            temporary.unlink()  # it has shown that there is room
            _fill(target, content)
        else:
            _replace(temporary, target)
    except OSError as error:
        fix = "Close any program that has it open" if error.errno == EACCES else "Free some space"
        raise StoreError(
            f"Cannot write {path}: {error.strerror}. What was stored before is intact. {fix} or "
            "choose another place, then run again."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _replace(new: Path, old: Path) -> None:
    """Windows refuses while any program has the old file open, as a virus scanner does."""
    for seconds in _WAITS:
        with suppress(PermissionError):
            return os.replace(new, old)
        time.sleep(seconds)
    os.replace(new, old)


def _takes_the_place(new: Path, old: Path) -> bool:
    """Give a new file the old one's protection. False if a hard link or the owner would be lost."""
    was, now = old.stat(), new.stat()
    is_shared = was.st_nlink > 1 or (was.st_uid, was.st_gid) != (now.st_uid, now.st_gid)
    if is_shared and os.access(old, os.W_OK):
        return False
    shutil.copystat(old, new)
    os.utime(new)
    return True


def _fill(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))
