"""Where a study's tasks run: here, in joblib's processes, or on a Dask cluster."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from types import ModuleType

from suresep._offline.study import Outcome, Task, failure, work
from suresep._support.errors import InputError
from suresep._support.extras import require

CONNECT_SECONDS = 20
CRASHED = "Its worker died. The recording may be damaged, or too large for the memory."


def _in_pool(tasks: list[Task], jobs: int) -> Iterator[Outcome]:
    joblib = require("joblib", "study", "--jobs")
    pool = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1, pre_dispatch="all")
    yield from pool(joblib.delayed(work)(task) for task in tasks)


def on_this_machine(tasks: list[Task], jobs: int) -> Iterator[Outcome]:
    """Outcomes as they come. A worker that dies costs only the recording that killed it."""
    if jobs == 1:
        yield from map(work, tasks)
        return
    waiting = {task.name: task for task in tasks}
    while waiting:
        try:
            for outcome in _in_pool(list(waiting.values()), jobs):
                del waiting[outcome.task.name]
                yield outcome
        except BrokenProcessPool:
            # A death breaks the whole pool. The culprit is among the earliest unfinished tasks.
            for name in list(waiting)[:jobs]:
                suspect = waiting.pop(name)
                try:
                    yield from _in_pool([suspect], jobs)
                except BrokenProcessPool:
                    yield failure(suspect, CRASHED)


async def _greet(distributed: ModuleType, address: str) -> None:
    """Dask's own timeout does not cover a port that accepts a connection and then says nothing."""
    credentials = distributed.Security().get_connection_args("client")
    async with asyncio.timeout(CONNECT_SECONDS):
        connection = await distributed.comm.connect(address, **credentials)
        await connection.close()


def on_cluster(tasks: list[Task], address: str, say: Callable[[str], None]) -> Iterator[Outcome]:
    """Outcomes as they come. The scheduler gives a lost worker's tasks to the others."""
    distributed = require("distributed", "cluster", "--scheduler")
    # The client would log a traceback for a lost scheduler, which the outcomes report plainly.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        asyncio.run(_greet(distributed, address))
        client = distributed.Client(address, set_as_default=False)
    except Exception as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r}. "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        if not client.nthreads():
            say(f"Waiting for a worker. Start one with: dask worker {address}")
        futures = {client.submit(work, task, pure=False): task for task in tasks}
        for future in distributed.as_completed(futures, loop=client.loop):
            task = futures.pop(future)
            try:
                yield future.result()
            except distributed.KilledWorker:
                yield failure(task, CRASHED)
            except CancelledError:
                yield failure(task, "The scheduler was lost. Run the study again to resume.")
            except Exception as error:
                yield failure(task, f"The cluster could not run it: {error!r}.")
