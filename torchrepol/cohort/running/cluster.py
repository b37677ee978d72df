"""Tasks on a Dask cluster whose workers see the records under the same paths."""

import itertools
import logging
import os
import time
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from queue import Empty, SimpleQueue
from typing import Any, Self
from urllib.parse import urlsplit

import torch

from torchrepol.cohort.outcome import Outcome
from torchrepol.cohort.running import devices
from torchrepol.cohort.running.cluster_workers import ClusterWorkers
from torchrepol.cohort.running.gpu import GpuLostError, fault_of, gpu_named
from torchrepol.cohort.running.plan import Task
from torchrepol.cohort.running.pools import Finished, Lost
from torchrepol.cohort.running.work import Job, finish_task, open_task, unseen_file
from torchrepol.errors import TorchrepolError, UsageError, install_advice
from torchrepol.version import VERSION

log = logging.getLogger("torchrepol")

_CONNECT_TIMEOUT_S = 10
_POLL_S = 2
# A worker that joins must see one of about this many files, from all over the cohort.
_FILES_TRIED = 20


@dataclass(frozen=True)
class _Order:
    """A task that `submit` has taken."""

    task: Task
    on_cpu: bool
    blind: frozenset[str] = frozenset()
    """The workers that could not see its files."""
    allowed: frozenset[str] = frozenset()
    """The workers to which it was sent."""


@dataclass(frozen=True)
class _Unseen:
    """In place of a task's outcomes, when its worker cannot see one of its files."""

    worker: str
    file: str


class Cluster:
    """A pool on a running scheduler, which is left running."""

    def __init__(self, job: Job, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise UsageError(f"--scheduler needs Dask: {install_advice('dask')}") from None
        self._device = "cpu"
        self._dask, self._job, self._address = distributed, job, address
        self._unsent: deque[_Order] = deque()
        self._running: dict[Any, _Order] = {}
        self._done: SimpleQueue[Any] = SimpleQueue()
        self._lost: deque[Finished] = deque()
        self._polled_at = 0.0
        self._places: dict[str, int] = {}
        self._told_blind: set[str] = set()
        try:
            self._client = distributed.Client(
                address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False
            )
        except (OSError, ValueError, RuntimeError) as error:
            raise UsageError(f"no Dask scheduler at {address}: {error}") from None

    def count_gpus(self) -> int:
        """The fewest that any usable worker has. Waits for the first."""
        with self._connected():
            self._workers.check_scheduler()
        self._wait_for_a_worker()
        return self._workers.fewest_gpus()

    def faults(self, device: str) -> dict[str, str]:
        """`Gpu.fault` of each worker's GPU."""
        with self._connected():
            parcel = _Parcel(device, self._places, VERSION)
            answers = self._client.run(_fault, parcel, workers=list(self._workers.usable))
        return {f"{gpu} of Dask worker {name}": fault for name, (gpu, fault) in answers.items()}

    def settle(self, device: str, tasks: Sequence[Task]) -> Self:
        """Take the device and the workers for these tasks."""
        files = [task[0].files[0] for task in tasks if task[0].files and not task[0].absent]
        self._workers.require(files[:: max(1, len(files) // _FILES_TRIED)])
        self._wait_for_a_worker()
        self._device = devices.for_cohort(device, tasks, self._threads())
        return self

    def capacity(self) -> int:
        # With a second task in hand, no thread waits for the network.
        return 2 * self._threads()

    def submit(self, task: Task, on_cpu: bool) -> None:
        self._unsent.append(_Order(task, on_cpu))
        with self._connected():
            self._send()

    def expect(self, task: Task) -> None:
        pass

    def wait(self) -> Finished:
        while not self._lost:
            with self._connected():
                if time.monotonic() > self._polled_at + _POLL_S:
                    self._poll()
                self._send()
                with suppress(Empty):
                    future = self._done.get(timeout=0 if self._lost else _POLL_S)
                    # One that was withdrawn is no longer among them.
                    if future in self._running and (finished := self._collect(future)):
                        return finished
        return self._lost.popleft()

    def close(self) -> None:
        # A client that is closed while it tries to reconnect logs a traceback.
        theirs = logging.getLogger("distributed.client")
        disabled, theirs.disabled = theirs.disabled, True
        with suppress(OSError):
            self._client.close(timeout=_CONNECT_TIMEOUT_S)
        theirs.disabled = disabled

    @cached_property
    def _workers(self) -> ClusterWorkers:
        return ClusterWorkers(self._client, self._address)

    def _threads(self) -> int:
        return max(1, sum(self._workers.usable.values()))

    def _wait_for_a_worker(self) -> None:
        while True:
            with self._connected():
                self._poll()
            if self._workers.usable:
                return
            time.sleep(_POLL_S)

    def _send(self) -> None:
        usable = frozenset(self._workers.usable)
        while usable and self._unsent:
            order = self._unsent.popleft()
            # If no worker sees a file, its record fails as it would here, and the others are done.
            seeing = usable - order.blind
            order = replace(order, allowed=seeing or usable)
            device = "cpu" if order.on_cpu else self._device
            parcel = _Parcel(self._job, order.task, device, self._places, VERSION)
            future = self._client.submit(
                _work, parcel, bool(seeing), pure=False, workers=sorted(order.allowed)
            )
            self._running[future] = order
            future.add_done_callback(self._done.put)

    def _collect(self, future: Any) -> Finished | None:
        order = self._running.pop(future)
        try:
            result = future.result()
        except self._dask.KilledWorker as error:
            self._poll()
            return order.task, Lost(self._workers.cause_of_death({error.last_worker.address}))
        finally:
            future.release()
        if not isinstance(result, _Unseen):
            return order.task, result
        if result.worker not in self._told_blind:
            self._told_blind.add(result.worker)
            log.warning(
                "warning: Dask worker %s cannot see %s; others get the records that it cannot see",
                *(result.worker, result.file),
            )
        self._unsent.append(replace(order, blind=order.blind | {result.worker}))
        return None

    def _poll(self) -> None:
        """Dask would keep a task for ever whose workers are all gone or paused."""
        workers = self._workers
        workers.refresh()
        usable, stuck, present = workers.usable, workers.stuck_keys(), workers.present
        self._places = places_on_hosts(usable, self._places)
        self._polled_at = time.monotonic()
        for future, order in list(self._running.items()):
            if not future.done() and (future.key in stuck or order.allowed.isdisjoint(usable)):
                del self._running[future]
                future.cancel()
                if order.allowed & present:
                    self._unsent.append(order)
                else:
                    self._lost.append((order.task, Lost(workers.cause_of_death(order.allowed))))

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            if self._client.status != "running":
                raise ConnectionError
            yield
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise TorchrepolError(
                f"lost the Dask scheduler at {self._address}; the same command resumes"
            ) from None


class _Parcel:
    """Dask takes tuples and dataclasses apart, looking for work in them; this it leaves whole."""

    def __init__(self, *contents: Any) -> None:
        self.contents = contents


def places_on_hosts(addresses: Collection[str], before: dict[str, int]) -> dict[str, int]:
    """For each worker a number that no other on its host has. A worker keeps the one it had."""
    places = {address: before[address] for address in addresses if address in before}
    taken = {(urlsplit(address).hostname, place) for address, place in places.items()}
    for address in sorted(set(addresses).difference(places)):
        host = urlsplit(address).hostname
        places[address] = next(n for n in itertools.count() if (host, n) not in taken)
        taken.add((host, places[address]))
    return places


def _own_device(worker: Any, device: str, places: dict[str, int], version: str) -> str:
    """On a worker: its device, whose memory it shares with the host's other workers there."""
    if version != VERSION:
        raise UsageError(f"a Dask worker has torchrepol {VERSION}, not {version}")
    # A worker may have joined since the task was sent.
    places = places_on_hosts([*places, worker.address], places)
    host = urlsplit(worker.address).hostname
    beside = [place for address, place in places.items() if urlsplit(address).hostname == host]
    by_place = devices.of_workers(device, max(beside) + 1, devices.count_gpus(device))
    own = by_place[places[worker.address]]
    if gpu := gpu_named(own):
        gpu.sharers = sum(by_place[place] == own for place in beside)
    return own


def _fault(parcel: _Parcel, dask_worker: Any) -> tuple[str, str]:
    device = _own_device(dask_worker, *parcel.contents)
    return device, fault_of(device)


def _work(parcel: _Parcel, must_see: bool = True) -> list[Outcome] | Lost | _Unseen:
    from distributed import get_worker

    job, task, *whereabouts = parcel.contents
    worker = get_worker()
    device = _own_device(worker, *whereabouts)
    if must_see and (file := next(filter(None, map(unseen_file, task)), None)):
        return _Unseen(worker.address, file)
    torch.set_num_threads(1)
    try:
        return finish_task(job, open_task(job, task, device), device)
    except GpuLostError as error:
        if worker.nanny:  # It starts another worker, and the scheduler repeats the task.
            os._exit(1)
        return Lost(str(error))
