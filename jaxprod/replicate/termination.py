"""A scheduler asks a job to end with SIGTERM, and kills it some seconds later."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# What a shell reports of a process that the signal killed, so that no scheduler sees a success.
TERMINATED = 128 + signal.SIGTERM
# SLURM waits 30 seconds by default.
_GRACE_SECONDS = 20


@contextmanager
def postponed_termination(wanted: bool) -> Iterator[Callable[[], None]]:
    """Let the work under way finish first. Call the result whenever all that is done is stored.

    A program that has its own handler keeps it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not (wanted and is_main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL):
        yield lambda: None
        return
    deadline = threading.Timer(_GRACE_SECONDS, os._exit, [TERMINATED])
    deadline.daemon = True

    def postpone(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a job's shell may pass it on again
        deadline.start()

    def end_if_asked() -> None:
        if deadline.is_alive():
            deadline.cancel()
            print("jaxprod: terminated. The store keeps what was finished.", file=sys.stderr)
            raise SystemExit(TERMINATED)

    signal.signal(signal.SIGTERM, postpone)
    try:
        yield end_if_asked
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    end_if_asked()
