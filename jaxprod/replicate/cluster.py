"""Chunks of runs on a Dask cluster."""

import math
import os
import queue
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import islice
from typing import Any, TypeAlias, TypeVar, cast

from jaxprod.errors import ClusterError, OptionError
from jaxprod.options import import_extra
from jaxprod.replicate.job import Runs
from jaxprod.replicate.store import Chunk
from jaxprod.replicate.worker import difference, packed, tasks_by_value

Result = TypeVar("Result")
# Those of Dask, which is an extra.
Client: TypeAlias = Any
Future: TypeAlias = Any

# Dask gives a chunk up after a few deaths of its workers, as pre-emption alone can bring about.
_MOST_SUBMISSIONS = 3
_MOST_CHUNKS_UNDER_WAY = 4096
_SECONDS_BETWEEN_LOOKS, _DEFAULT_PATIENCE = 2, 3600


def connect(address: str) -> Any:
    """A client of the scheduler at `address`."""
    distributed = import_extra("distributed", "cluster", "A cluster")
    try:
        return distributed.Client(address)
    except (OSError, ValueError) as error:
        raise ClusterError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from error


def check_client(client: object) -> None:
    """Refuse anything but a Dask client."""
    if not isinstance(client, import_extra("distributed", "cluster", "client=").Client):
        raise OptionError(f"client must be a distributed.Client, not {type(client).__name__}.")
    _patience()


def run_on_cluster(
    client: Any, jobs: Sequence[Runs[Result]], chunks: Iterable[Chunk]
) -> Iterator[tuple[Chunk, Result]]:
    """Yield each chunk as a worker finishes it. Workers need no shared disk."""
    distributed = import_extra("distributed", "cluster", "client=")
    hold, run = tasks_by_value()
    sent: dict[int, Future] = {}
    under_way: dict[Future, tuple[Chunk, int]] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    waiting = iter(chunks)

    def submit(chunk: Chunk, attempt: int) -> None:
        if chunk.part not in sent:
            # A task, not scattered data, which is gone for good when its worker dies.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                sent[chunk.part] = client.submit(hold, packed(jobs[chunk.part]), pure=False)
        future = client.submit(run, sent[chunk.part], chunk.first, chunk.stop, pure=False)
        under_way[future] = chunk, attempt
        future.add_done_callback(finished.put)

    try:
        for chunk in islice(waiting, _MOST_CHUNKS_UNDER_WAY):
            submit(chunk, 1)
        while under_way:
            future = _next_finished(client, finished)
            chunk, attempt = under_way.pop(future)
            try:
                other_code, results = future.result()
            except distributed.KilledWorker as error:
                if attempt == _MOST_SUBMISSIONS:
                    raise ClusterError(
                        f"Every worker that took runs {chunk.first} to {chunk.stop - 1} died. "
                        "Give the workers more memory or time, and run again."
                    ) from error
                submit(chunk, attempt + 1)
                continue
            except CancelledError as error:
                raise _scheduler_is_gone() from error
            if other_code is not None:
                raise ClusterError(
                    f"{difference(other_code)} None of its results were used. Install the same "
                    "jaxprod everywhere, start the workers again, and run again."
                )
            yield chunk, cast(Result, results)
            for chunk in islice(waiting, 1):
                submit(chunk, 1)
    finally:
        if client.status == "running":
            client.cancel([*under_way, *sent.values()])


def _next_finished(client: Client, finished: queue.SimpleQueue[Future]) -> Future:
    """While there are no workers, say so, and in the end give up."""
    since = None
    while True:
        with suppress(queue.Empty):
            return finished.get(timeout=_SECONDS_BETWEEN_LOOKS)
        try:
            has_workers = client.status == "running" and bool(client.nthreads())
        except (OSError, CancelledError) as error:
            raise _scheduler_is_gone() from error
        if client.status == "closed":
            raise _scheduler_is_gone()
        if has_workers:
            since = None
        elif since is None:
            since = time.monotonic()
            print(
                f"jaxprod: the Dask scheduler has no workers. Waiting up to {_patience():g} "
                "seconds for one (JAXPROD_WORKER_TIMEOUT).",
                file=sys.stderr,
            )
        elif time.monotonic() - since > _patience():
            raise ClusterError(
                f"The Dask scheduler has had no workers for {_patience():g} seconds. Start some, "
                "or raise JAXPROD_WORKER_TIMEOUT, and run again: a store keeps what was finished."
            )


def _patience() -> float:
    given = os.environ.get("JAXPROD_WORKER_TIMEOUT") or _DEFAULT_PATIENCE
    with suppress(ValueError):
        if 0 <= float(given) <= math.inf:
            return float(given)
    raise OptionError(f"JAXPROD_WORKER_TIMEOUT must be a number of seconds or inf, not {given!r}.")


def _scheduler_is_gone() -> ClusterError:
    return ClusterError("The scheduler went away. Run again: a store keeps what was finished.")
