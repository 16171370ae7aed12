"""Hand trials to this process, to loky's processes or to a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Generator
from numbers import Real
from typing import Any

import cloudpickle
import loky
import psutil

from ..support import inputs
from ..support.errors import InputError, TumatchError
from .trials import Job, Outcome, attempt

WORKER_DIED = Outcome(
    [], "WorkerDied: the process running this trial ended, perhaps out of memory", True
)

Jobs = dict[int, Job]
Finished = Generator[tuple[int, Outcome], None, None]
# Yields the trials that finish, and returns those that a dying worker left unfinished.
Round = Generator[tuple[int, Outcome], None, Jobs]


def check_workers(workers: Any) -> Any:
    if workers is None:
        return None
    if isinstance(workers, Real):
        return inputs.whole_number(workers, "workers", 1)
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    if distributed is None or not isinstance(workers, distributed.Client):
        raise InputError(
            f"workers is a {type(workers).__name__}; pass None, a number of processes "
            "or a dask.distributed Client"
        )
    if workers.status != "running" or workers.asynchronous:
        raise InputError("workers is a closed or asynchronous Client; pass a running, blocking one")
    return workers


def worker_count(workers: Any) -> int:
    """How many trials run at once. A cluster may yet grow, so it counts as several."""
    if workers is None or isinstance(workers, int):
        return workers or 1
    return max(len(workers.nthreads()), 4)


def finished(trial: Callable[..., Any], jobs: Jobs, workers: Any) -> Finished:
    """Each job's key and outcome as it finishes. Closing the generator abandons the rest."""
    if workers is None or not jobs:
        yield from ((key, attempt(trial, job)) for key, job in jobs.items())
        return
    try:
        packed = cloudpickle.dumps(trial)
    except Exception as error:
        raise InputError(
            f"trial cannot be sent to workers ({error}); open files, locks and connections "
            "inside it, or use workers=None"
        ) from error
    run_round = _on_processes if isinstance(workers, int) else _on_dask
    with _keeping_workers(workers):
        while jobs:
            jobs = yield from run_round(packed, jobs, workers)
            # A death does not say which trial caused it, if any did. Run those under way alone.
            for key in list(jobs)[: workers if isinstance(workers, int) else None]:
                if (yield from run_round(packed, {key: jobs.pop(key)}, workers)):
                    yield key, WORKER_DIED


def _keeping_workers(workers: Any) -> contextlib.AbstractContextManager[Any]:
    """A `LocalCluster` closes a worker for good if it is down 15 s after any of its deaths.

    A trial that kills it again and again brings that about, and the sweep would then wait for ever.
    """
    if isinstance(workers, int):
        return contextlib.nullcontext()
    import dask
    import distributed

    is_local = isinstance(workers.cluster, distributed.LocalCluster)
    return dask.config.set({"distributed.deploy.lost-worker-timeout": "30d"} if is_local else {})


@functools.lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Callable[..., Any]:
    try:
        return pickle.loads(packed)
    except Exception as error:
        raise InputError(
            f"trial cannot be loaded on a worker ({type(error).__name__}: {error}); "
            "install the same packages and modules there, and keep helpers that use "
            "functools.cache in a module, not in the script or notebook"
        ) from error


def _attempt_packed(job: Job, packed: bytes) -> Outcome:
    return attempt(_unpack(packed), job)


def _follow_driver(pid: int) -> None:
    """Leave Ctrl-C to the driver, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        pause = threading.Event()
        try:
            driver = psutil.Process(pid)
            while driver.is_running() and driver.status() != psutil.STATUS_ZOMBIE:
                pause.wait(0.5)
        except psutil.NoSuchProcess:
            pass
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _cards() -> list[str]:
    """The NVIDIA cards that we may use. Asking JAX would make it reserve their memory."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None and (program := shutil.which("nvidia-smi")):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            query = [program, "--query-gpu=uuid", "--format=csv,noheader"]
            listed = subprocess.check_output(query, text=True, timeout=30)
    return (listed or "").replace(",", " ").split()


def _start_worker(driver: int, cards: Any) -> None:
    """JAX reads these variables when it first computes, which is after this."""
    _follow_driver(driver)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each takes 75% of a card
    if cards is not None:
        holders = cards.get()
        try:
            os.environ["CUDA_VISIBLE_DEVICES"] = _take_card(holders, os.getpid())
        finally:
            cards.put(holders)


def _take_card(holders: dict[str, list[int]], pid: int) -> str:
    """The one with the fewest live processes, so that a new worker gets its predecessor's."""
    for card, pids in holders.items():
        holders[card] = list(filter(_is_alive, pids))
    card = min(holders, key=lambda card: len(holders[card]))
    holders[card].append(pid)
    return card


def _is_alive(pid: int) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    return False


def _on_processes(packed: bytes, jobs: Jobs, count: int) -> Round:
    count, cards, queue = min(count, len(jobs)), _cards(), None
    if count > 1 and len(cards) > 1:
        queue = loky.backend.get_context().SimpleQueue()
        queue.put({card: [] for card in cards})
    pool = loky.ProcessPoolExecutor(count, initializer=_start_worker, initargs=(os.getpid(), queue))
    unfinished, futures = dict(jobs), {}
    try:
        for key, job in jobs.items():
            try:
                futures[pool.submit(_attempt_packed, job, packed)] = key
            except loky.BrokenProcessPool:
                break
        for future in concurrent.futures.as_completed(futures):
            if not isinstance(future.exception(), loky.BrokenProcessPool):
                del unfinished[futures[future]]
                yield futures[future], future.result()
    finally:
        pool.shutdown(kill_workers=bool(unfinished))
    return unfinished


def _on_dask(packed: bytes, jobs: Jobs, client: Any) -> Round:
    import distributed

    # A task's result travels once per worker and, unlike scattered data, survives their deaths.
    shared = client.submit(bytes, packed, pure=False)
    # A partial hides the job from Dask, which would look inside it for tasks.
    calls = [functools.partial(_attempt_packed, job) for job in jobs.values()]
    futures = dict(zip(client.map(_trial, calls, packed=shared, pure=False), jobs, strict=True))
    unfinished = {}
    try:
        for future in distributed.as_completed(list(futures), loop=client.loop):
            key = futures.pop(future)
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                unfinished[key] = jobs[key]
                continue
            except concurrent.futures.CancelledError as error:
                raise TumatchError(
                    "the Dask cluster closed or cancelled the sweep; run it again, "
                    "with the same store to keep what has finished"
                ) from error
            finally:
                future.release()  # or Dask would compute it again when its worker dies
            yield key, outcome
    finally:
        for future in (*futures, shared):
            future.release()
    return unfinished


def _trial(call: Callable[[bytes], Outcome], packed: bytes) -> Outcome:
    """Its name is the one on Dask's dashboard."""
    return call(packed)
