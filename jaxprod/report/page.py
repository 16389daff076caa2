"""One HTML page that needs nothing but itself."""

import re
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import Any

from jaxprod import __version__
from jaxprod.analysis.comparisons.comparison import Comparison
from jaxprod.analysis.diagnostics.description import Description
from jaxprod.errors import DoubtWarning, OptionError, held_warnings
from jaxprod.options import check_choice, import_extra
from jaxprod.report import sections
from jaxprod.results import html
from jaxprod.writing import Kind, Location, Output

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SIGNATURE = "Made by jaxprod"
_ENDING = re.compile(rf"{_SIGNATURE} [^<]*</p>\s*</body>\s*</html>\s*\Z")

REPORT = Kind(
    "a report of jaxprod's",
    (".html", ".htm"),
    lambda path: bool(_ENDING.search(path.read_text(encoding="utf-8"))),
)


def write_report(
    path: Location,
    comparison: Comparison | None = None,
    description: Description | None = None,
    *,
    title: str = "Production function estimates",
    traits: Any = (),
    bounds: bool = False,
    log_wage_bill: str | None = None,
    labor: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write the data's properties, estimates, tests, plots and warnings as one offline page.

    Args:
        path: A file whose name ends in .html.
        comparison: From `compare`.
        description: From `describe`.
        title: The page's.
        traits: Variables to regress each estimator's productivity on.
        bounds: Whether to add `jaxprod.bounds` of those slopes.
        log_wage_bill: With `labor`, for that test of `check`.
        labor: The input that counts heads.
        overwrite: Whether to replace a file that is not an earlier report.
    """
    output = Output.at(path, REPORT, overwrite)
    if not (
        (comparison or description)
        and isinstance(comparison, Comparison | None)
        and isinstance(description, Description | None)
    ):
        raise OptionError("Give the result of compare, then that of describe, or one of them.")
    if comparison is not None:
        import_extra("matplotlib", "plots", "A report")
    elif traits or log_wage_bill or labor:
        raise OptionError("traits, log_wage_bill and labor need a comparison. Leave them out.")

    check_choice("bounds", bounds, (False, True))
    if bounds and not traits:
        raise OptionError("bounds are for the slopes in traits. Name those.")

    wages = {"log_wage_bill": log_wage_bill, "labor": labor}
    checks = sections.checks_of(comparison, wages) if comparison else {}
    body = [sections.heading(1, title), *sections.cautions(comparison, description, checks)]
    if comparison is not None:
        with held_warnings(DoubtWarning):  # the page begins with them, and marks each figure
            body += sections.robustness(comparison, traits, bounds)
            body += sections.results(comparison, traits, checks)
    if description is not None:
        body += sections.data(description)
    write_page(output, title, body)


def write_page(output: Output, title: str, body: Iterable[str]) -> None:
    """Write a whole page, from pieces that are HTML already."""
    style = files("jaxprod.report").joinpath("page.css").read_text()
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>",
        *filter(None, body),
        html.paragraph(f"{_SIGNATURE} {__version__}."),
        "</body>\n</html>\n",
    ]
    output.write("\n".join(lines).encode())
