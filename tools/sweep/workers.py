"""Running the points of a study in this process, on a process pool or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from apcd.errors import ApcdError, InputError
from apcd.tools.sweep.grid import Point
from apcd.tools.sweep.study import Rows, Study

Outcomes = Generator[tuple[int, Rows], None, None]
"""Each point's number and rows, as they are finished. Closing it stops the work."""

_CONNECT_S = 10  # Time for a cluster that is just starting.

_study: Study
"""In a worker of the pool, which gets the study once and not with every point."""


def on_pool(study: Study, jobs: int | None) -> Outcomes:
    jobs = min(jobs or _cores(), len(study.grid))
    if jobs == 1:
        yield from enumerate(map(study.run, study.grid))
        return
    others = set(multiprocessing.active_children())
    # A forked worker would share the position in the log's file with its siblings.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker, (study,))
    try:
        with _ctrl_c_held():
            numbers = {pool.submit(_run, point): number for number, point in enumerate(study.grid)}
        for future in as_completed(numbers):
            yield numbers[future], future.result()
    except BrokenProcessPool:
        raise ApcdError("a worker was killed, perhaps for lack of memory: try fewer --jobs") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown()


def on_cluster(study: Study, address: str) -> Outcomes:
    try:
        import distributed
    except ImportError:
        raise ApcdError("--cluster needs Dask: pip install 'apcd[cluster]'") from None
    try:
        distributed.comm.get_address_host_port(address)
    except (ValueError, NotImplementedError):
        raise InputError(f"--cluster must be an address such as tcp://HOST:8786, not {address!r}") from None
    if address.startswith("tls:") and not distributed.Security().tls_ca_file:
        raise InputError("--cluster: a tls:// address needs certificates in Dask's configuration")
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, RuntimeError) as error:
        raise ApcdError(f"--cluster: no Dask scheduler answers at {address}: {error}") from None
    with client:
        _check_workers(client, address)
        shared = client.scatter(study, broadcast=True, hash=False)
        futures = [client.submit(type(study).run, shared, point, pure=False) for point in study.grid]
        numbers = {future.key: number for number, future in enumerate(futures)}
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield numbers[future.key], future.result()
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            raise ApcdError(f"--cluster: the work was lost: {error}") from None


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_CONNECT_S)
    except TimeoutError:
        raise ApcdError(f"--cluster: the scheduler at {address} has no worker") from None
    for worker, found in client.run(version, "apcd", on_error="return").items():
        if found != version("apcd"):
            has = f"apcd {found}" if isinstance(found, str) else "no apcd"
            raise ApcdError(f"--cluster: worker {worker} has {has}: install apcd {version('apcd')} there")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Ctrl-C is the parent's to handle. Workers started meanwhile never see it, even while they import."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(study: Study) -> None:
    global _study
    _study = study
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A pool's workers would wait for ever for a parent that was killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(point: Point) -> Rows:
    return _study.run(point)
