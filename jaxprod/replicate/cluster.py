"""Chunks of runs on a Dask cluster."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any, TypeVar

import jax

from jaxprod.errors import ClusterError, OptionError
from jaxprod.options import import_extra
from jaxprod.replicate.job import Runs
from jaxprod.replicate.store import Chunk

Result = TypeVar("Result")

# Dask gives a chunk up after a few deaths of its workers, as pre-emption alone can bring about.
_MOST_SUBMISSIONS = 3
_MOST_CHUNKS_UNDER_WAY = 4096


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


def run_on_cluster(
    client: Any, jobs: Sequence[Runs[Result]], chunks: Iterable[Chunk]
) -> Iterator[tuple[Chunk, Result]]:
    """Yield each chunk as a worker finishes it. Workers need no shared disk."""
    distributed = import_extra("distributed", "cluster", "client=")
    sent: dict[int, Any] = {}
    under_way: dict[Any, tuple[Chunk, int]] = {}
    finished, waiting = distributed.as_completed(), iter(chunks)

    def submit(chunk: Chunk, attempt: int) -> None:
        if chunk.part not in sent:
            # A task, not scattered data, which is gone for good when its worker dies.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                sent[chunk.part] = client.submit(_hold, jobs[chunk.part], pure=False)
        future = client.submit(_run, sent[chunk.part], chunk, pure=False)
        under_way[future] = chunk, attempt
        finished.add(future)

    try:
        for chunk in islice(waiting, _MOST_CHUNKS_UNDER_WAY):
            submit(chunk, 1)
        for future in finished:
            chunk, attempt = under_way.pop(future)
            try:
                results = future.result()
            except distributed.KilledWorker as error:
                if attempt == _MOST_SUBMISSIONS:
                    raise ClusterError(
                        f"Every worker that took runs {chunk.first} to {chunk.stop - 1} died. "
                        "Give the workers more memory or time, and run again."
                    ) from error
                submit(chunk, attempt + 1)
                continue
            except CancelledError as error:
                raise ClusterError(
                    "The scheduler went away. Run again: a store keeps what was finished."
                ) from error
            yield chunk, results
            for chunk in islice(waiting, 1):
                submit(chunk, 1)
    finally:
        if client.status == "running":
            client.cancel([*under_way, *sent.values()])


def _hold(job: Runs[Result]) -> Runs[Result]:
    return job


def _run(job: Runs[Result], chunk: Chunk) -> Result:
    return job.run(chunk.numbers(), jax.local_devices()[:1])
