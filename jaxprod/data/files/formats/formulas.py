"""Formulas in a workbook that a program wrote, and that no spreadsheet has calculated yet."""

import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

_FORMULA = re.compile(
    rb'<c r="([A-Z]+)([0-9]+)"[^>]*><f[^>]*?(?:/>|>([^<]*)</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>'
)
_ASKS_TO_CALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def uncalculated(path: Path, sheet: str) -> dict[tuple[int, int], str]:
    """By row and column from 0. The file holds 0 or nothing as their results."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        if not _ASKS_TO_CALCULATE.search(book := archive.read("xl/workbook.xml")):
            return {}
        cells = _FORMULA.findall(archive.read(_member(archive, book, sheet)))
    if any(result not in (b"", b"0") for *_, result in cells):  # the writer gave the results
        cells = [each for each in cells if not each[-1]]
    return {(int(row) - 1, _place(letters)): f"={text.decode()}" for letters, row, text, _ in cells}


def _member(archive: zipfile.ZipFile, book: bytes, sheet: str) -> str:
    sheets = ElementTree.fromstring(book).iterfind(".//{*}sheet")
    own = next(each for each in sheets if each.get("name") == sheet)
    link = next(value for key, value in own.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _place(letters: bytes) -> int:
    return sum((code - ord("A") + 1) * 26**power for power, code in enumerate(letters[::-1])) - 1
