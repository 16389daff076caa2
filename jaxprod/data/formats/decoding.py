"""Telling a text file's encoding."""

import codecs
from pathlib import Path

from jaxprod.data.formats.request import Request
from jaxprod.errors import DataError, OptionError, setting

# The longer marks first, since UTF-32's begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIECE = 2**22


def encoding_of(request: Request) -> str:
    """The one that the file declares, the user's, or else the first that fits."""
    with request.path.open("rb") as file:
        head = file.read(4096)
    declared = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if declared is None and request.encoding is None and head.count(0) > len(head) // 4:
        declared = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if (known := declared or request.encoding) is not None:
        if not _decodes(request.path, known):
            raise DataError(f"{request.name!r} is not {known} text throughout. Save it again.")
        return known
    if 0 in head:
        raise DataError(f"{request.name!r} is not text. Give it the suffix of its format.")
    if _decodes(request.path, "utf-8"):
        return "utf-8"
    # Both give each byte a letter of its own, so ids stay apart whatever the true code page.
    guess = "cp1252" if _decodes(request.path, "cp1252") else "latin-1"
    request.doubts.append(
        f"{request.name!r} is not UTF-8, and is read as {guess}. That changes no number. If names "
        f"look wrong, pass their code page, such as {setting('encoding', 'cp1250')}."
    )
    return guess


def check_encoding(encoding: object) -> None:
    """Refuse what is not the name of a text encoding."""
    try:
        "a".encode(str(encoding))
    except (LookupError, ValueError) as error:
        raise OptionError(f"There is no encoding {encoding!r}. Try cp1252 or utf-8.") from error


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding) as file:
            while file.read(_PIECE):
                pass
    except UnicodeError:
        return False
    return True
