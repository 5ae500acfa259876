"""Independent jobs on a dask.distributed cluster. Jobs and results travel over the connection: no disk is shared."""

import asyncio
import itertools
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache, partial
from importlib import metadata
from typing import Any

from nmr_hbac.errors import InputError, warn
from nmr_hbac.runtime.jobs import Job, Outcomes, Workers
from nmr_hbac.runtime.threads import POLL_SECONDS, wait_for

CONNECT_SECONDS = 4.0
_DEFAULT_PORT = 8786
_IN_FLIGHT = 2000
# How long a worker that has died may take to be restarted.
_RESTART_SECONDS = 20.0


class Cluster(Workers):
    """The workers of a dask scheduler. Each job runs on one thread, and those of a worker that dies run again.

    The scheduler blames a death on every job that the worker held, and in the end gives them up. Their outcome is then
    an InputError. With `retry`, several such jobs first run again one by one, so that only the guilty one fails.
    """

    shares_memory = False

    def __init__(self, client: Any, *, retry: bool) -> None:
        self.client, self.retry = client, retry

    @property
    def count(self) -> int:
        return sum(self.client.nthreads().values())

    def outcomes(self, function: Job, items: Iterable[Any]) -> Outcomes:
        if not self.retry:
            yield from _attempts(self.client, function, enumerate(items))
            return
        items, blamed = list(items), {}
        with closing(_attempts(self.client, function, enumerate(items))) as attempts:
            for index, result in attempts:
                if isinstance(result, _WorkersDied):
                    blamed[index] = result
                else:
                    yield index, result
        again = len(blamed) > 1
        for index, error in blamed.items():
            if again := again and _has_a_worker(self.client):
                yield from _attempts(self.client, function, iter([(index, items[index])]))
            else:
                yield index, error


@contextmanager
def cluster(address: str, *, retry: bool = False) -> Iterator[Cluster]:
    """Connect to the scheduler at this address, or raise an InputError within seconds."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs dask. Install it with: pip install 'nmr-hbac[cluster]'") from None
    full, logger = _full_address(address), logging.getLogger("distributed.client")
    with ExitStack() as undo:
        # A lost connection is reported once, by us, without the client's tracebacks.
        undo.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        try:
            with ThreadPoolExecutor(1) as thread:
                wait_for([counting := thread.submit(asyncio.run, _count_workers(full))])
            workers = counting.result()
            client = distributed.Client(full, timeout=CONNECT_SECONDS, set_as_default=False)
        except InputError:
            raise
        except Exception:
            raise InputError(
                f"--scheduler {address}: no dask scheduler answered there within {CONNECT_SECONDS:g} s. Check the "
                "address that `dask scheduler` prints, or leave the option out to use this machine's cores."
            ) from None
        undo.callback(client.close)
        if not workers:
            warn(f"the scheduler at {address} has no workers yet. Waiting for one: `dask worker {address}`.")
        yield Cluster(client, retry=retry)


def _full_address(address: str) -> str:
    scheme, _, place = address.strip().rstrip("/").rpartition("://")
    host, colon, port = place.rpartition(":")
    if not colon or place.endswith("]"):
        host, port = place, str(_DEFAULT_PORT)
    if scheme not in ("", "tcp", "tls") or not host or not (port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f'--scheduler is "{address}", which is no address. Write it as in tcp://HOST:8786.')
    return f"{scheme or 'tcp'}://{host}:{port}"


async def _count_workers(address: str) -> int:
    """Asked under our own deadline, as a client waits for ever on a port that accepts and then stays silent."""
    from distributed import Security, rpc

    async with asyncio.timeout(CONNECT_SECONDS):
        async with rpc(address, connection_args=Security().get_connection_args("client")) as scheduler:
            identity = await scheduler.identity()
    if identity["type"] != "Scheduler":
        raise InputError(f"--scheduler {address}: this is a dask {identity['type']}. Give its scheduler's address.")
    return len(identity["workers"])


def _has_a_worker(client: Any) -> bool:
    """Now, or once a dead one has been restarted."""
    deadline = time.monotonic() + _RESTART_SECONDS
    with suppress(OSError):
        while client.status == "running" and time.monotonic() < deadline:
            if client.nthreads():
                return True
            time.sleep(POLL_SECONDS)
    return False


def _attempts(client: Any, function: Job, waiting: Iterator[tuple[int, Any]]) -> Outcomes:
    """Submit each numbered item once. Dask's `as_completed` waits in short spells, so Ctrl-C gets through."""
    from distributed import KilledWorker, as_completed

    version, address = release(), client.scheduler.address
    places: dict[Any, int] = {}
    running = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for index, item in itertools.islice(waiting, count):
            # Dask would take an item that is a tuple or a list for part of its task graph, but leaves a partial alone.
            future = client.submit(_run, partial(function, item), version, pure=False)
            places[future] = index
            running.add(future)

    try:
        submit(_IN_FLIGHT)
        for future in running:
            try:
                result = future.result()
            except (CancelledError, asyncio.CancelledError):
                raise _lost(address) from None
            except ImportError as error:
                raise InputError(
                    f"--scheduler {address}: the cluster cannot run the job ({error}). "
                    f"Install nmr-hbac {version} for the scheduler and every worker."
                ) from None
            except KilledWorker:
                result = _WorkersDied(
                    f"--scheduler {address}: each worker that took this job died, and the scheduler gave it up. The "
                    "usual cause is too little memory: see the workers' logs, and raise --memory-limit or lower "
                    "--nthreads of `dask worker`."
                )
            except Exception as error:
                result = error
            if client.status != "running":
                raise _lost(address)
            yield places.pop(future), result
            future.release()
            submit(1)
    finally:
        for future in places:
            future.release()


def _lost(address: str) -> InputError:
    return InputError(f"--scheduler {address}: the connection was lost. Check the scheduler, and run this again.")


class _WorkersDied(InputError):
    """The scheduler gave a job up, because each worker that took it died."""


@cache
def release() -> str:
    """The installed version, which the caller and the workers must share."""
    try:
        return metadata.version("nmr-hbac")
    except metadata.PackageNotFoundError:
        return "unknown"


def _run(job: Callable[[], Any], version: str) -> Any:
    """On a worker. Dask runs a job on each core, so a job keeps to one thread."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    if release() != version:
        raise ImportError(f"a worker has nmr-hbac {release()}")
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    return job()
