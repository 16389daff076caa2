"""A job: numbered runs that can be done in any order, on any machine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from jaxprod.compiling import cache
from jaxprod.machine import Device
from jaxprod.replicate.batches import Numbers, Results, Runner, Work

Result = TypeVar("Result", covariant=True)


class Runs(Protocol[Result]):
    """What a worker needs of a job."""

    def run(self, numbers: Numbers, devices: Sequence[Device]) -> Result: ...


class Schedulable(Protocol):
    """What the scheduler needs of a job."""

    def run(
        self, numbers: Numbers, devices: Sequence[Device], tick: Callable[[int], object] = ...
    ) -> Results: ...

    def release(self) -> None: ...


@dataclass
class Job:
    """Holds host data only, so that it can be sent to a worker. It compiles on first use."""

    prepare: Callable[[], Work]
    batch_size: int | None = None
    _runner: Runner | None = field(default=None, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self.prepare, self.batch_size)

    def run(
        self, numbers: Numbers, devices: Sequence[Device], tick: Callable[[int], object] = int
    ) -> Results:
        """Do the runs with these numbers."""
        runner = self._runner
        if runner is None:
            with cache.scope():
                runner = self._runner = Runner(self.prepare(), devices, self.batch_size)
        return runner.run(numbers, tick)

    def release(self) -> None:
        """Free the device memory."""
        self._runner = None
