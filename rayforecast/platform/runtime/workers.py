"""What a stage may ask of the machines that run it.

Commands run on `runtime.ray_workers.RayWorkers`. `InlineWorkers` does the same work in this process,
for tests and benchmarks that are not about Ray.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Team(Protocol):
    """One training worker's view of its data-parallel team."""

    rank: int
    size: int
    device: str

    def restore(self) -> dict[str, bytes] | None:
        """The files of the latest checkpoint, if there is one."""

    def report(self, metrics: dict[str, Any], checkpoint: dict[str, bytes] | None) -> None:
        """Every rank calls this at the same step; rank 0 gives the checkpoint's files."""


class Workers(Protocol):
    """Results come in the order of their items. Work may be retried, so it must be idempotent.

    A `RayforecastError` raised by the work reaches the caller as itself.
    """

    def tasks(self, label: str, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Ray tasks, with a bounded number in flight. Lazy: the caller must consume the results."""

    def call(self, label: str, work: Callable[[], R]) -> R:
        """One Ray task, for work whose memory must stay off the driver."""

    def map(self, label: str, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """A Ray Data map."""

    def actors(
        self, label: str, build: Callable[[], Callable[[T], R]], items: Sequence[T], gpu: bool = False
    ) -> list[R]:
        """A Ray Data map on actors that each call `build` once. `gpu`: use GPUs if there are any."""

    def uses_gpus(self) -> bool:
        """Whether work that asks for a GPU would get one."""

    def train(self, label: str, work: Callable[[Team], None], storage: str) -> None:
        """Run `work` on each Ray Train worker. Checkpoints are kept under `storage`, and resume from it."""


class Solo:
    """A team of one that keeps no checkpoints."""

    rank, size, device = 0, 1, "cpu"

    def restore(self) -> dict[str, bytes] | None:
        return None

    def report(self, metrics: dict[str, Any], checkpoint: dict[str, bytes] | None) -> None:
        return None


class InlineWorkers:
    """Does all work here, in order."""

    def tasks(self, label: str, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        return (work(item) for item in items)

    def call(self, label: str, work: Callable[[], R]) -> R:
        return work()

    def map(self, label: str, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return [work(item) for item in items]

    def actors(
        self, label: str, build: Callable[[], Callable[[T], R]], items: Sequence[T], gpu: bool = False
    ) -> list[R]:
        return self.map(label, build(), items)

    def uses_gpus(self) -> bool:
        return False

    def train(self, label: str, work: Callable[[Team], None], storage: str) -> None:
        work(Solo())
