"""The `jaxprod` command: dispatch, messages and exit status."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any, NoReturn

from jaxprod import __version__
from jaxprod.errors import ConvergenceError, JaxprodError, PendingError, suggestion
from jaxprod.writing import own_inputs

NO_CONVERGENCE = 1
BAD_INPUT = 2
INTERRUPTED = 130
CLOSED_PIPE = 141
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

# Each is a module beside this one, imported only when it is asked for.
_COMMANDS = {
    "estimate": "estimate a production function from a data file",
    "markups": "go from a data file to each firm's markups, their aggregates and a report",
    "regress": "run regressions and decompositions after a fit, and write them as a table",
    "describe": "show a panel's spells, gaps, entry, exit and persistence",
    "compare": "run several estimators on one panel, and write a report",
    "montecarlo": "run the Monte Carlo study that a TOML file describes",
    "status": "show the progress and summary of a store",
    "doctor": "show the devices, cores, memory and cache that jaxprod finds, and check a fit",
    "demo": "run OLS, LP and ACF on a panel of Spanish firms, then a small Monte Carlo study",
}


class _Parser(argparse.ArgumentParser):
    """Offers the nearest name for an unknown flag or command."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._typed = args = _file_first(list(args))
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        flags = [word.partition("=")[0] for word in self._typed if word.startswith("--")]
        known: Collection[str] = self._option_string_actions
        if "COMMAND" in message:
            flags, known = self._typed, _COMMANDS
        hints = [suggestion(word, known) for word in flags if word not in known]
        super().error(". ".join([message, *[each for each in hints if each.startswith("Did")][:1]]))


def _file_first(words: list[str]) -> list[str]:
    """In `--wide COLUMN FILE`, the file is no further column."""
    if not words or not words[0].startswith("--"):
        return words
    flags = [n for n, word in enumerate(words) if word.startswith("--")]
    for start, end in pairwise([*flags, len(words)]):
        takes_columns = words[start] in ("--wide", "--firm", "--time")
        if takes_columns and end - start > 2 and os.path.exists(os.path.expanduser(words[end - 1])):
            return [words[end - 1], *words[: end - 1], *words[end:]]
    return words


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Results go to standard output, everything else to standard error."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = _Parser(
        prog="jaxprod", description="Production functions and firm productivity in JAX."
    )
    parser.add_argument("--version", action="version", version=f"jaxprod {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, description in _COMMANDS.items():
        commands.add_parser(name, help=description)
    command = parser.parse_args(arguments[:1]).command
    own = _Parser(prog=f"jaxprod {command}", description=_COMMANDS[command], allow_abbrev=False)
    if "jax" not in sys.modules:  # otherwise the settings are those of the program that called
        _take_over_process()
    try:
        with warnings.catch_warnings(), own_inputs():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            status = importlib.import_module(f"jaxprod.cli.{command}").run(own, arguments[1:])
        sys.stdout.flush()
        return int(status)
    except BrokenPipeError:  # as after `| head`
        _drop_output()
        return CLOSED_PIPE
    except OSError as error:  # as when the disk that takes the standard output is full
        tell(f"error: {error}. The output is not whole.")
        if argv is None:
            _drop_output()
        return BAD_INPUT
    except PendingError as error:
        tell(str(error))
        return 0
    except JaxprodError as error:
        tell(f"error: {error}")
        return NO_CONVERGENCE if isinstance(error, ConvergenceError) else BAD_INPUT
    except KeyboardInterrupt:
        tell("interrupted")
        if argv is None:  # our own process, which would otherwise wait for XLA's threads
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(INTERRUPTED)
        return INTERRUPTED


def _drop_output() -> None:
    """Python would try it again when it exits, and complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _take_over_process() -> None:
    # Windows gives redirected output a code page that lacks most of the world's letters.
    if isinstance(out := sys.stdout, io.TextIOWrapper):
        out.reconfigure(encoding=None if out.isatty() else "utf-8", errors="backslashreplace")
    # Importing and tracing make millions of objects that last, and little garbage.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    # Source lines in compiled code serve only profilers.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")


def tell(message: str) -> None:
    """Say something that is not a result."""
    print(f"jaxprod: {message}", file=sys.stderr)
