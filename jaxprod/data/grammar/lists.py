"""Several variables in one text, as Stata, R and fixest list them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import islice, pairwise, product

from jaxprod.data.grammar.expression import COMPARISONS
from jaxprod.data.grammar.names import folded, matching_column
from jaxprod.data.grammar.parsing import CALLS, MAX_NESTING, NOT, parse, symbol
from jaxprod.data.grammar.tokens import Columns, cut, is_number, operators, outer_tokens
from jaxprod.errors import DataError

# Time grows with the cube of a model's columns.
MOST_COLUMNS = 5000

_PREFIXED = re.compile(r"(?:([lfds])\(([-0-9/, ]+)\)|([a-z0-9]+))\.(.+)", re.DOTALL | re.IGNORECASE)
_RANGE = re.compile(r"(.*?[^0-9])([0-9]{1,9})(\s*)-(\s*)\1([0-9]{1,9})", re.IGNORECASE)
_WILDCARD = re.compile(r"(?<![^\s,])(\w+)\*(?=[\s,]|$)")
_CROSSING = ("#", "##", "^", "*")


def listed(texts: Sequence[str], columns: Columns, adds: bool = False) -> tuple[str, ...]:
    """A variable for each entry. In a lone text `+` parts them too, unless it `adds` amounts."""
    is_formula = len(texts) == 1 and not adds
    return tuple(
        _few((e for text in texts for e in _entries(text, columns, is_formula)), texts[:1])
    )


def columns_in(text: str, columns: Columns) -> list[str]:
    """Those that a variable, a list or some categories need."""
    return [name for each in listed([text], columns) for name in parse(each, columns).columns]


def category_sets(text: str, columns: Columns) -> list[list[str]]:
    """Each set of effects or groups, as the categories that it crosses."""
    return [_crossed(each, columns) for each in listed([text], columns)]


def crossing(categories: Sequence[str], columns: Columns, prefix: str = "") -> str:
    """Their one expression, with a `prefix` before each."""
    return "#".join(prefix + _enclosed(each, columns) for each in categories)


def _entries(text: str, columns: Columns, is_formula: bool, depth: int = 0) -> list[str]:
    if text in columns or depth > MAX_NESTING or _is_column(text, columns):
        return [text]
    bare = text.strip()
    bare = bare[1:].strip() if bare.startswith("~") and not NOT.match(bare) else bare
    if not depth and (star := next(_wildcards(bare, columns), None)):
        before, after = (each.strip(" ,") for each in cut(bare, [star.span()]))
        matching = [n for n in columns if fnmatchcase(folded(n), folded(star[0]))]
        if not matching:
            raise DataError(f"No column's name begins with {star[1]!r}, as {text!r} asks.")
        rest = [_entries(each, columns, is_formula) if each else [] for each in (before, after)]
        return [*rest[0], *map(str, matching), *rest[1]]
    parts = _words(bare, columns)
    parts = parts if len(parts) > 1 else _terms(bare, columns, is_formula)
    if len(parts) > 1:
        return _few((e for p in parts for e in _entries(p, columns, is_formula, depth + 1)), [text])
    found = _range(bare, columns) or _distributed(bare, columns, depth + 1)
    return [text] if found == [text.strip()] else found


def _wildcards(text: str, columns: Columns) -> Iterator[re.Match[str]]:
    """`d*`, unless that is the beginning of a product."""
    stars = {each.end() for each in outer_tokens(text, columns) if each[0] == "*"}
    for match in _WILDCARD.finditer(text):
        is_factor = is_number(match[1]) or _is_column(match[1], columns)
        if match.end() in stars and (match.end() == len(text) or not is_factor):
            yield match


def _words(text: str, columns: Columns) -> list[str]:
    """What commas part, and spaces that no operator bridges."""
    spans = []
    for before, token in pairwise(outer_tokens(text, columns)):
        bridged = before["operator"] or token["operator"] or before[0] in ("(", "!", ",")
        is_call = token[0] == "(" and (before[0] in CALLS or before[0].lower() in CALLS)
        if token[0] == ",":
            spans.append(token.span())
        elif before.end() < token.start() and not (bridged or is_call):
            spans.append((before.end(), token.start()))
    words = list(filter(None, cut(text, spans)))
    # A mistyped name with a space in it gets the better message as a whole.
    is_list = len(words) > 1 and any(not e.isidentifier() or _is_column(e, columns) for e in words)
    return words if is_list and not any(e in ("=", "~") for e in words) else [text]


def _terms(text: str, columns: Columns, is_formula: bool) -> list[str]:
    """Those of a formula. One with a number for a term or a factor is arithmetic."""
    found = operators(text, columns)
    terms = cut(text, [each.span() for each in found if each[0] == "+"])
    if is_formula and len(terms) > 1:
        _refuse_whole_formula(text, terms, {each[0] for each in found})
    if len(terms) == 1 or not {symbol(each) for each in found} <= {"+", "/", *_CROSSING}:
        return [text]
    factors = cut(text, [each.span() for each in found if each[0] in ("+", "*", "/")])
    has_dummies = re.search(r"(?<![\w.])(?:ib?[0-9]*\.|(?:factor|C|i)\()", text)
    return terms if (is_formula or has_dummies) and not any(map(is_number, factors)) else [text]


def _refuse_whole_formula(text: str, terms: list[str], symbols: set[str]) -> None:
    """As arithmetic, R's ways to drop the constant and to absorb would give one variable."""
    if "|" in symbols and symbols.isdisjoint(COMPARISONS):
        raise DataError(f"In {text!r}, give the fixed effects after | to absorb, and leave | out.")
    has_constant = len(terms) > 2 and not {"0", "1", "-1"}.isdisjoint(terms)
    if has_constant or re.search(r"-\s*1$", terms[-1]):
        raise DataError(
            f"{text!r} may be a formula or a sum. List the variables without the constant, which "
            f"the model settles; or write '({text})' for one variable."
        )


def _range(text: str, columns: Columns) -> list[str]:
    """The numbered columns from one to another, as in `d2-d6`; none for a subtraction."""
    if not (match := _RANGE.fullmatch(text)):
        return []
    stem, first, last = match[1], int(match[2]), int(match[5])
    numbered = {
        name: int(own[1])
        for name in map(str, columns)
        if (own := re.fullmatch(rf"{re.escape(stem)}([0-9]+)", name, re.IGNORECASE))
    }
    within = sorted((n for n in numbered if first <= numbered[n] <= last), key=numbered.__getitem__)
    is_spaced = bool(match[3] or match[4])
    if not {first, last} <= set(numbered.values()) or len(within) < 2 + is_spaced:
        return []
    if is_spaced or len(within) == 2:
        low, high = within[0], within[-1]
        several = f"{low}-{high}" if is_spaced else f"{low} {high}"
        raise DataError(
            f"{text!r} may list columns, as in Stata, or subtract. Write {several!r} for the "
            f"list, or '({low} - {high})' for the difference."
        )
    return within


def _distributed(text: str, columns: Columns, depth: int) -> list[str]:
    """A prefix or a `#` applies to each variable of a list in parentheses."""
    if depth > MAX_NESTING or _is_column(text, columns):
        return [text]
    if found := operators(text, columns):
        if not all(symbol(each) in ("#", "##") for each in found):
            return [text]
        sides = [_distributed(e, columns, depth + 1) for e in cut(text, [o.span() for o in found])]
        if all(len(each) == 1 for each in sides):
            return [text]
        joints = ["", *(each[0] for each in found)]
        return _few(("".join(map(str.__add__, joints, each)) for each in product(*sides)), [text])
    if match := _PREFIXED.fullmatch(text):
        prefixes = _numbered(match[1], match[2], text) if match[1] else [f"{match[3]}."]
        operands = _distributed(match[4], columns, depth + 1)
        return _few((prefix + each for each in operands for prefix in prefixes), [text])
    if text.startswith("(") and text.endswith(")"):
        inner = text[1:-1].strip()
        is_list = len(_words(inner, columns)) > 1 or (not re.search(r"\s", inner) and _spans(inner))
        if is_list and len(within := _entries(inner, columns, False, depth)) > 1:
            return [_enclosed(each, columns) for each in within]
    return [text]


def _spans(text: str) -> bool:
    """Whether it is a range with room for columns between its ends."""
    return bool((match := _RANGE.fullmatch(text)) and int(match[5]) > int(match[2]) + 1)


def _numbered(letter: str, numbers: str, text: str) -> list[str]:
    """The prefixes for which `L(0/2)` or `L(1 3)` stands."""
    runs = [re.fullmatch(r"([0-9]{1,6})(?:/([0-9]{1,6}))?", e) for e in re.split("[, ]+", numbers)]
    counts = [range(int(each[1]), int(each[2] or each[1]) + 1) if each else () for each in runs]
    if not all(counts):
        raise DataError(f"Cannot read the periods in {text!r}. Write them as L(0/2) or L(1 3).")
    prefixes = (f"{letter}{'' if n == 1 else n}." * (n > 0) for run in counts for n in run)
    return _few(prefixes, [text])


def _crossed(text: str, columns: Columns) -> list[str]:
    if _is_column(text, columns):
        return [text]
    found = operators(text, columns)
    sides = cut(text, [each.span() for each in found])
    if any(symbol(each) not in _CROSSING for each in found) or any(map(is_number, sides)):
        return [text]
    parse(crossing(sides, columns), columns)  # so that a message quotes the whole
    parts = [parse(each, columns) for each in sides]
    return [(e.operands[0] if e.operation == "dummies" else e).text for e in parts]


def _enclosed(text: str, columns: Columns) -> str:
    return f"({text})" if operators(text, columns) else text


def _is_column(text: str, columns: Columns) -> bool:
    return matching_column(text, columns) is not None


def _few(entries: Iterable[str], source: Sequence[str]) -> list[str]:
    if len(found := list(islice(entries, MOST_COLUMNS + 1))) > MOST_COLUMNS:
        raise DataError(f"{source[0][:80]!r} lists over {MOST_COLUMNS:,} variables. Use fewer.")
    return found
