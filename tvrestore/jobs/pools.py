"""Where tasks run: in this process, or on a Dask cluster. Dask does all of the scheduling."""

import contextlib
import itertools
import logging
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, TypeVar

if TYPE_CHECKING:
    from distributed import Client, Future, Worker

Task = TypeVar("Task")
Value = TypeVar("Value")

MOST_WORKERS = 256
_FORKS = sys.platform == "linux"
_CONNECT_SECONDS = 5
_WAIT_FOR_WORKER_SECONDS = 20
_IN_FLIGHT_PER_WORKER = 3
_LOOK_AGAIN_SECONDS = 1


class Pool(Protocol):
    remote: bool

    @property
    def workers(self) -> int: ...

    def run(
        self, function: Callable[[Task], Value], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Value | Exception]]:
        """Each task with its result, or with the exception that it raised, in any order."""


class ThisProcess:
    workers, remote = 1, False

    def run(
        self, function: Callable[[Task], Value], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Value | Exception]]:
        for task in tasks:
            result: Value | Exception
            try:
                result = function(task)
            except Exception as error:
                result = error
            yield task, result


class Cluster:
    remote = True

    def __init__(self, client: "Client") -> None:
        self.client = client

    @property
    def workers(self) -> int:
        """How many tasks can run at once."""
        self._check_connection()
        return max(sum(self.client.nthreads().values()), 1)

    def run(
        self, function: Callable[[Task], Value], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Value | Exception]]:
        """Only a few tasks are out at once, so that results cannot pile up on the workers."""
        from distributed import wait

        waiting = iter(tasks)
        out: dict[Future, Task] = {}
        try:
            while True:
                # It is asked each time round, so that a worker who joins gets work at once.
                room = max(_IN_FLIGHT_PER_WORKER * self.workers - len(out), 0)
                for task in itertools.islice(waiting, room):
                    out[self.client.submit(function, task, pure=False)] = task
                if not out:
                    return
                with contextlib.suppress(Exception), self.client.as_current():
                    wait(list(out), _LOOK_AGAIN_SECONDS, "FIRST_COMPLETED")
                self._check_connection()
                for future in [future for future in out if future.done()]:
                    try:
                        result = future.result()
                    except Exception as error:
                        self._check_connection()
                        result = error
                    task = out.pop(future)
                    future.release()
                    yield task, result
        finally:
            for future in out:
                future.release()

    def _check_connection(self) -> None:
        if self.client.status != "running":
            raise ConnectionError("lost the scheduler; rerun with --resume")


def require_dask() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise ValueError("--workers and --scheduler need the extra tvrestore[dask]") from None
    return distributed


def start_importing() -> None:
    """Have one process import torch for all local workers, while this one does the same."""
    if _FORKS:
        from multiprocessing import forkserver

        forkserver.set_forkserver_preload(["distributed", "tvrestore.jobs.running"])
        forkserver.ensure_running()


@contextlib.contextmanager
def open_pool(workers: int | None, scheduler: str | None) -> Iterator[Pool]:
    if not workers and not scheduler:
        yield ThisProcess()
        return
    distributed = require_dask()
    import dask

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with contextlib.ExitStack() as stack:
        if scheduler:
            client = stack.enter_context(_connected(distributed, scheduler))
        else:
            # By default Dask has glibc return freed memory at once, which undoes buffer reuse.
            trimming = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
            method = {"distributed.worker.multiprocessing-method": "forkserver"} if _FORKS else {}
            stack.enter_context(dask.config.set(trimming | method))
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        stack.enter_context(_shared_out(client))
        yield Cluster(client)


def _connected(distributed: ModuleType, address: str) -> "Client":
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach the scheduler at {address}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=_WAIT_FOR_WORKER_SECONDS)
    except TimeoutError:
        client.close()
        raise ConnectionError(f"the scheduler at {address} has no workers") from None
    return client


@contextlib.contextmanager
def _shared_out(client: "Client") -> Iterator[None]:
    """Divide each machine's cores and GPUs among its workers, or their threads would clash."""
    from distributed import WorkerPlugin

    hosts: dict[str, dict[str, int]] = defaultdict(dict)
    for address, slots in sorted(client.nthreads().items()):
        hosts[address.rpartition(":")[0]][address] = slots

    class Share(WorkerPlugin):
        name = f"tvrestore-share-{client.id}"

        def setup(self, worker: "Worker") -> None:
            from tvrestore.jobs.devices import take_turn

            # A worker that joins later takes the share of one that was here at the start.
            peers = hosts.get(worker.address.rpartition(":")[0]) or {worker.address: 1}
            turn = list(peers).index(worker.address) if worker.address in peers else 0
            cores = (
                len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
            )
            turn = worker.name if isinstance(worker.name, int) else turn
            self.before = take_turn(turn, max((cores or 1) // sum(peers.values()), 1))

        def teardown(self, worker: "Worker") -> None:
            from tvrestore.jobs.devices import take_turn

            take_turn(*self.before)

    try:
        try:
            client.register_plugin(Share())
        except ImportError as error:
            raise ConnectionError(f"the workers cannot run tvrestore: {error}") from None
        yield
    finally:
        # The scheduler may be the user's, and would hand the plugin to every later worker.
        with contextlib.suppress(Exception):
            client.unregister_worker_plugin(Share.name)
