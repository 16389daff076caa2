"""A user's function from a result to a figure of a paper, such as a premium."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jaxprod.errors import BootstrapWarning, OptionError, warn_caller
from jaxprod.results.bootstrap import Bootstrap
from jaxprod.results.grouped_bootstrap import GroupedBootstrap
from jaxprod.sealing import Public

Figure: TypeAlias = Callable[[Any], Any]


def check_figure(figure: object) -> None:
    """Refuse anything but a function."""
    if not callable(figure):
        raise OptionError(
            "figure must be a function of a fit or of its bootstrap, such as "
            'lambda result: jp.regress_productivity(result, "exporter").'
        )


def drawn(figure: Figure, boot: Bootstrap | GroupedBootstrap) -> Bootstrap | None:
    """The figure's own bootstrap. None if it is a function of the parameters, or takes no draws."""
    try:
        found = figure(boot)
    except (AttributeError, TypeError, KeyError) as error:
        message = (
            f"The figure cannot take a bootstrap ({type(error).__name__}), so its own sampling "
            "error is left out. Have it return just what a function of jaxprod gives."
        )
        warn_caller(Public(message), BootstrapWarning)
        return None
    return found if isinstance(found, Bootstrap) else None
