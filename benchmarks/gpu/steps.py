"""The list of steps. Run as a script, this does the named one."""

import faulthandler
import signal
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jaxprod as jp
from benchmarks.gpu import answers, restart, sides, speed
from benchmarks.gpu.families import FAMILIES

MACHINE = "machine"
_OTHER_BATCHES = {"quarter": 0.25, "double": 2}


class Step(NamedTuple):
    """It has a process of its own, so that it compiles beside the others and fails alone."""

    run: Callable[[], None]
    # The seconds that are kept for it to be timed alone, after all steps have compiled.
    turn: float = 0


def steps(rate: float = 0) -> dict[str, Step]:
    """Timed ones take their turns in this order. `rate` is the device's, in operations a second."""
    return {
        **{f"speed:{n}": Step(partial(speed.usual_batch, n, rate), 20) for n in speed.LOADS},
        "answers:study": Step(answers.study),
        "answers:restart": Step(restart.check),
        "answers:grouped": Step(answers.grouped),
        "answers:analyses": Step(answers.analyses),
        **{f"answers:{name}": Step(partial(answers.family, name)) for name in FAMILIES},
        "speed:paper": Step(speed.paper, 110),
        **{
            f"speed:{name}:{label}": Step(partial(speed.other_batch, name, factor), 5)
            for name in speed.LOADS
            for label, factor in _OTHER_BATCHES.items()
        },
    }


if __name__ == "__main__":
    faulthandler.enable()
    faulthandler.register(signal.SIGUSR1)  # a step that is out of time shows where it was
    warnings.simplefilter("ignore", jp.JaxprodWarning)
    name, rate = sys.argv[1:]
    (sides.describe if name == MACHINE else steps(float(rate))[name].run)()
