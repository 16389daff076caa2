"""Every error and warning that jaxprod raises."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from jaxprod.sealing import withheld


class JaxprodError(Exception):
    """The base of all jaxprod errors."""

    # Whether its message is about the call alone, and so is shown in the disclosure mode.
    _is_public = False

    def __init__(self, *messages: object) -> None:
        super().__init__(*(messages if self._is_public else _withheld(self, messages)))


class DataError(JaxprodError, ValueError):
    """The file or the panel cannot be used as it is."""


class SmallSampleError(DataError):
    """There are too few rows or firms."""


class OptionError(JaxprodError, ValueError):
    """An argument is unknown, invalid, or cannot be combined with another."""

    _is_public = True


class MissingCellError(OptionError, KeyError):
    """A grouped result has no such cell, or no estimate for it."""

    _is_public = False

    def __str__(self) -> str:
        return str(self.args[0])  # a KeyError would quote it


class IdentificationError(JaxprodError):
    """The data cannot determine a coefficient."""


class ConvergenceError(JaxprodError):
    """The request needs a solution, and there is none."""


class StoreError(JaxprodError):
    """A store or a saved fit cannot be read, written or continued."""


class PendingError(JaxprodError):
    """Another shard has yet to do this work. Only the command line raises it."""


class ClusterError(JaxprodError):
    """A Dask cluster cannot be reached, or cannot finish the work."""


class MissingExtraError(JaxprodError, ImportError):
    """An optional dependency is not installed."""

    _is_public = True


class JaxprodWarning(UserWarning):
    """The base of all jaxprod warnings."""

    def __init__(self, *messages: object) -> None:
        super().__init__(*_withheld(self, messages))


class DataWarning(JaxprodWarning):
    """The data can be used, but may not mean what they are taken to mean."""


class ConvergenceWarning(JaxprodWarning):
    """The reported estimate does not solve the estimator's equations."""


class BoundWarning(JaxprodWarning):
    """A coefficient lies on its bound, where the usual inference does not hold."""


class IdentificationWarning(JaxprodWarning):
    """The data do not single out a plausible estimate, or do so only under doubtful conditions."""


class DoubtWarning(JaxprodWarning):
    """A figure is computed from an estimate that has a warning of its own."""


class InstrumentWarning(JaxprodWarning):
    """The instruments are too many for the firms, or fail their test."""


class BootstrapWarning(JaxprodWarning):
    """Some draws failed and are left out of inference, or the draws cannot be trusted."""


class StoreWarning(JaxprodWarning):
    """Something stored is damaged, or was made with other code or library versions."""


def _withheld(problem: Exception, messages: Sequence[object]) -> list[object]:
    """In the disclosure mode, only what kind of problem it is."""
    is_base = type(problem) in (JaxprodError, JaxprodWarning)
    kind = "Something needs your attention." if is_base else type(problem).__doc__ or ""
    return [withheld(message, kind) for message in messages]


# From the innermost `held_warnings` out: the kind that each holds, and its list.
_holders = ContextVar[tuple[tuple[type, list[JaxprodWarning]], ...]]("holders", default=())


@contextmanager
def held_warnings(kind: type[JaxprodWarning] = JaxprodWarning) -> Iterator[list[JaxprodWarning]]:
    """Ours of that kind go to the list. Python's filters would also silence other threads."""
    held: list[JaxprodWarning] = []
    token = _holders.set(((kind, held), *_holders.get()))
    try:
        yield held
    finally:
        _holders.reset(token)


def warn_caller(message: str, category: type[JaxprodWarning]) -> None:
    """Warn at the user's own line, however deep within the package this is called."""
    for kind, held in _holders.get():
        if issubclass(category, kind):
            held.append(category(message))
            return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxprod."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Sequence[object], most: int = 5, total: int | None = None) -> str:
    """Join the first few of `items` (of `total`, if they are only a head) for a message."""
    hidden = (len(items) if total is None else total) - min(most, len(items))
    shown = ", ".join(str(item) for item in items[:most])
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {str(item).strip().lower(): repr(item) for item in known}
    nearest = difflib.get_close_matches(str(name).strip().lower()[:200], names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]}?"
    return f"Choose from {listing(list(names.values()), 15)}."


def setting(name: str, value: object) -> str:
    """An option with a value, for a message that users of Python and of the command both read."""
    return f"{name}={value!r} (--{name.replace('_', '-')})"
