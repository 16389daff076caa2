"""Print the API reference, from the docstrings. `make docs` writes it to reference.md."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import jaxprod as jp
from jaxprod import _api
from jaxprod.report.escaping import markdown_text

_ITEM = re.compile(r"^    (\w+): ", re.MULTILINE)


def prose(item: Any) -> str:
    """A docstring as Markdown, with its `Args` and `Attributes` as lists."""
    return _ITEM.sub(r"- `\1`: ", inspect.getdoc(item) or "").replace(":\n- ", ":\n\n- ")


def signature(function: Any) -> str:
    """Names and defaults, without types."""
    given = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in given.parameters.values() if p.name != "self"]
    return str(given.replace(parameters=plain, return_annotation=given.empty))


def options(cls: type) -> str:
    """A specification's: an estimator's have help texts, and a simulator's only defaults."""
    own = [each for each in fields(cls) if each.default is not MISSING]
    if not issubclass(cls, jp.Estimator):
        return ", ".join(f"`{each.name}={each.default!r}`" for each in own)
    rows = ["| option | default | meaning |", "| --- | --- | --- |"]
    for each in sorted(own, key=lambda each: "uncompiled" in each.metadata):  # those of all, last
        least = each.metadata.get("role", (None,))[0]
        default = f"`{each.default!r}`" if least is None else "required" * bool(least)
        rows.append(f"| `{each.name}` | {default} | {markdown_text(each.metadata['help'])} |")
    return "\n".join(rows) * bool(own)


def members(cls: type, base: type = object) -> str:
    """The public methods and properties that `base` lacks."""
    lines = []
    for name, member in inspect.getmembers(cls):
        shown = inspect.isfunction(member) or isinstance(member, property)
        if shown and not name.startswith("_") and not hasattr(base, name):
            call = "" if isinstance(member, property) else signature(member)
            lines.append(f"- `{name}{call}`: " + prose(member).replace("\n", "\n  "))
    return re.sub(r" +\n", "\n", "\n".join(lines))


def entry(name: str, item: Any) -> Iterator[str]:
    """One public name."""
    yield f"### {name}"
    specified = inspect.isclass(item) and hasattr(item, "_store") and is_dataclass(item)
    if inspect.isfunction(item) or item in (
        jp.Panel,
        jp.CostFunction,
        jp.CostShares,
        jp.Disclosure,
    ):
        called = item if inspect.isfunction(item) else item.__init__
        yield f"`{name}{signature(called)}`"
    yield prose(item)
    if specified:
        yield options(item)
    if inspect.isclass(item) and issubclass(item, jp.Estimator) and not inspect.isabstract(item):
        if extra := members(item.result_type, jp.Fit):
            yield from ("Its fit also has:", extra)
    elif inspect.isclass(item) and not issubclass(item, BaseException):
        inherited = (b for b in (jp.dgp.Simulator, jp.Estimator) if b in item.__mro__[1:])
        yield members(item, next(inherited, object))


def section(item: Any) -> str:
    """Where a name belongs."""
    if not inspect.isclass(item):
        return "Functions"
    if issubclass(item, BaseException):
        return "Errors and warnings"
    return "Estimators" if issubclass(item, jp.Estimator) else "Data and results"


def reference() -> str:
    """The whole page."""
    titles = ("Functions", "Data and results", "Estimators", "Plots", "Simulators")
    sections: dict[str, dict[str, Any]] = {title: {} for title in titles}
    for name in sorted(set(_api.__all__) - {"dgp", "plots"}, key=str.lower):
        sections.setdefault(section(getattr(jp, name)), {})[name] = getattr(jp, name)
    for title, name in (("Plots", "plots"), ("Simulators", "dgp")):
        module = getattr(jp, name)
        sections[title] = {f"{name}.{each}": getattr(module, each) for each in module.__all__}
    blocks = ["# API reference", "Built from the docstrings by `make docs`. Do not edit it."]
    for title, items in sections.items():
        blocks += [f"## {title}", *(text for each in items.items() for text in entry(*each))]
    return "\n\n".join(filter(None, blocks)) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
