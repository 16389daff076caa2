"""The cache's folder. Nothing that goes wrong here is an error: it only costs a compilation."""

import hashlib
import os
import re
import shutil
import stat
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from jaxprod.errors import OptionError, StoreWarning, warn_caller

_DEFAULT_MEGABYTES = 1000
# A few other versions stay for a while, since several environments may share one home.
_OTHER_VERSIONS = 2
_IDLE_SECONDS = 14 * 86_400
_VERSION_NAME = re.compile(r"[0-9a-f]{16}")
_CHECKSUM_BYTES = 32
_REFUSED: set[Path] = set()
# What this process may write before it looks again at what others have written.
_ROOM: "dict[Folder, int]" = {}


@dataclass(frozen=True)
class Folder:
    """The entries of one version of the package. Many processes may use it at once."""

    path: Path
    most_bytes: int  # for all versions together

    @staticmethod
    def open(version: str) -> "Folder | None":
        """None if the cache is off, or has no safe place."""
        most_bytes = _size_limit()
        if os.environ.get("JAXPROD_NO_CACHE") or not most_bytes:
            return None
        with suppress(OSError, RuntimeError):  # no home, or none to write to
            root = _user_cache() / "jaxprod"
            for folder in (root, root / version):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if not _is_private(folder.stat()):
                    _refuse(folder)
                    return None
            return Folder(root / version, most_bytes)
        return None

    def read(self, key: str) -> bytes | None:
        """What was written under that key, if it is whole and nobody else could have changed it."""
        path = self.path / key
        with suppress(OSError), path.open("rb") as file:
            # Asked of the open file, so that no swap after the check can pass.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read()
            if checksum == _checksum(key, content):
                with suppress(OSError):  # a read-only cache still serves
                    os.utime(path)
                    os.utime(self.path)
                return content
        return None

    def write(self, key: str, content: bytes) -> None:
        """Readers see the whole entry or none of it."""
        with suppress(OSError):
            handle, temporary = tempfile.mkstemp(dir=self.path)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(key, content) + content)
                os.replace(temporary, self.path / key)
            finally:
                Path(temporary).unlink(missing_ok=True)
        # On a shared home a look at every entry is slow, and many tasks write at once.
        _ROOM[self] = _ROOM.get(self, 0) - len(content)
        if _ROOM[self] < 0:
            with suppress(OSError):
                _ROOM[self] = (self.most_bytes - self._prune()) // 4

    def used_bytes(self) -> int:
        """The size of the entries of all versions together."""
        return sum(status.st_size for _, status in _latest_first(self._entries()))

    def _versions(self) -> list[Path]:
        return [each for each in self.path.parent.iterdir() if _VERSION_NAME.fullmatch(each.name)]

    def _entries(self) -> list[Path]:
        return [
            Path(folder, name)
            for version in self._versions()
            if not version.is_symlink()
            for folder, _, names in os.walk(version)
            for name in names
        ]

    def _prune(self) -> int:
        """Remove old versions, then the entries used longest ago. It gives the bytes left."""
        others = _latest_first([each for each in self._versions() if each != self.path])
        for rank, (folder, status) in enumerate(others):
            if rank >= _OTHER_VERSIONS or time.time() - status.st_mtime > _IDLE_SECONDS:
                shutil.rmtree(folder, ignore_errors=True)
        entries = _latest_first(self._entries())
        total = sum(status.st_size for _, status in entries)
        if total > self.most_bytes:  # with a tenth to spare, the next writes need no such look
            while total > 0.9 * self.most_bytes:
                path, status = entries.pop()
                path.unlink(missing_ok=True)
                total -= status.st_size
        return total


def _latest_first(paths: list[Path]) -> list[tuple[Path, os.stat_result]]:
    found = []
    for path in paths:
        with suppress(OSError):  # another process has just removed it
            found.append((path, path.lstat()))
    return sorted(found, key=lambda each: -each[1].st_mtime)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Whoever can write compiled code can run it as this user."""
    if sys.platform == "win32":  # modes say nothing there, and the folder is in the user's profile
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _refuse(folder: Path) -> None:
    if folder not in _REFUSED:
        _REFUSED.add(folder)
        message = (
            f"Compiled code is not kept, because {folder} belongs to someone else or others can "
            "write to it. Delete it, or set JAXPROD_CACHE_DIR to a folder of your own."
        )
        warn_caller(message, StoreWarning)


def _user_cache() -> Path:
    # On Windows only the user's profile is known to be private.
    given = sys.platform != "win32" and os.environ.get("JAXPROD_CACHE_DIR")
    return Path(given or platformdirs.user_cache_dir()).expanduser().absolute()


def _size_limit() -> int:
    given = os.environ.get("JAXPROD_CACHE_MB") or _DEFAULT_MEGABYTES
    with suppress(ValueError, OverflowError):
        if float(given) >= 0:
            return int(float(given) * 1e6)
    raise OptionError(f"JAXPROD_CACHE_MB must be a number of megabytes, not {given!r}.")
