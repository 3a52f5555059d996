"""How a task reaches each kind of executor, with the data that it needs, and how it is called off."""

import itertools
import os
import pickle
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stanlite.errors import StanliteError, UsageError, warn
from stanlite.inference.remote import tasks
from stanlite.inference.remote.fingerprint import CODE_VERSION
from stanlite.inference.remote.payloads import Packer, Payload, loads
from stanlite_runtime.stopping import new_flag, raise_if_stopped, watching

_PATIENCE = 10.0  # Seconds, before a cluster with no workers is remarked on.
_FAREWELL = 0.3  # Seconds that calling off a cluster's tasks may hold up the caller.
_MOST_MISSES = 3  # After which a task carries all that it needs.


class ExecutorFailure(Exception):
    """No `StanliteError` until it leaves the run, since estimators take those for the model's faults."""


@dataclass(slots=True)
class Task:
    work: Any
    item: Any
    future: Any = None
    misses: int = 0


class Dispatcher:
    """Sends tasks to threads, which share the caller's memory. `arrived` is set whenever a task ends."""

    def __init__(self, executor: Any) -> None:
        self._executor, self._flag, self.arrived = executor, new_flag(), threading.Event()

    def prepare(self, value: object, is_constant: bool) -> Any:
        """The work or an item, as `send` takes it."""
        return value

    def send(self, work: Any, item: Any) -> Task:
        def run() -> tuple[Any, Exception | None]:
            with watching(self._flag):
                raise_if_stopped()
                try:
                    return work(item), None
                except Exception as error:
                    return None, error

        return self._submit(Task(work, item), run)

    def collect(self, task: Task) -> list[Any]:
        """The result of a task that has ended, or nothing if it had to be sent again."""
        with _blaming_executor():
            result, error = task.future.result()
        if error is not None:
            raise error
        return [result]

    def withdraw(self, task: Task) -> None:
        """Keep it from starting."""
        task.future.cancel()

    def check(self) -> None:
        """Called now and then while nothing arrives."""

    def close(self, is_abandoned: bool) -> None:
        self._flag[0] = 1

    def _submit(self, task: Task, *call: Any, **options: Any) -> Task:
        with _blaming_executor():
            task.future = self._executor.submit(*call, **options)
            arrived = self.arrived
            task.future.add_done_callback(lambda _: arrived.set())
        return task


class _Pickling(Dispatcher):
    """Sends tasks to other processes. One that lacks a part says so, and the task is sent again."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._packer, self._run, self._numbers = Packer(), os.urandom(8).hex(), itertools.count()
        self._supplied: dict[str, set[str]] = {}  # By worker.

    def send(self, work: Payload, item: Payload) -> Task:
        return self._dispatch(Task(work, item), {})

    def collect(self, task: Task) -> list[Any]:
        with _blaming_executor():
            reply = pickle.loads(task.future.result())
        if isinstance(reply, tasks.Failed):
            raise reply.error
        if isinstance(reply, tasks.Done):
            return [loads(reply.content, self._packer.parts.__getitem__)]
        task.misses += 1
        supplied = self._supplied.setdefault(reply.worker, set())
        new = reply.digests - supplied
        supplied |= new
        if task.misses > _MOST_MISSES:
            self._dispatch(task, self._blobs(task.work.needs | task.item.needs))
        else:
            self._dispatch(task, self._supply(reply.worker, self._blobs(new)))
        return []

    def prepare(self, value: object, is_constant: bool) -> Payload:
        try:
            return self._packer.pack(value, is_constant=is_constant)
        except (pickle.PicklingError, TypeError, AttributeError, RecursionError) as error:
            problem = f"the model or an option cannot be sent to another process: {error}"
            raise UsageError(problem, hint="use a ThreadPoolExecutor, or no `executor`") from error

    def _blobs(self, digests: Any) -> dict[str, bytes]:
        return {digest: self._packer.blobs[digest] for digest in digests}

    def _order(self, task: Task, blobs: dict[str, bytes], folder: str | None = None) -> tuple[Any, ...]:
        sees = isinstance(self._executor, ProcessPoolExecutor)
        number, limit = next(self._numbers), sys.getrecursionlimit()
        order = tasks.Order(self._run, number, task.work, task.item, blobs, folder, sees, limit)
        return tasks.perform, CODE_VERSION, pickle.dumps(order)

    def _dispatch(self, task: Task, blobs: dict[str, bytes]) -> Task:
        raise NotImplementedError

    def _supply(self, worker: str, blobs: dict[str, bytes]) -> dict[str, bytes]:
        """Get these to a worker. Gives those that the task must carry."""
        return blobs


class _Pool(_Pickling):
    """No task can be aimed at one worker, so the parts wait in a private folder for those that can see it."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._written: set[str] = set()
        self._folder: str | None = None
        with suppress(OSError):
            self._folder = tempfile.mkdtemp(prefix="stanlite-run-")

    def _dispatch(self, task: Task, blobs: dict[str, bytes]) -> Task:
        if self._folder is not None:
            for digest in (task.work.needs | task.item.needs) - self._written:
                self._written.add(digest)
                with suppress(OSError):  # The workers will then ask for it.
                    Path(self._folder, digest).write_bytes(self._packer.blobs[digest])
        return self._submit(task, *self._order(task, blobs, self._folder))

    def close(self, is_abandoned: bool) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)


class _Dask(_Pickling):
    """Nothing rests on data that a worker holds, so the scheduler can run a dead worker's tasks anywhere."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        if executor.asynchronous:
            raise UsageError("`executor` cannot be an asynchronous Dask client")
        self._next_look = time.monotonic() + _PATIENCE

    def _dispatch(self, task: Task, blobs: dict[str, bytes]) -> Task:
        key = f"stanlite-{os.urandom(16).hex()}"
        return self._submit(task, *self._order(task, blobs), key=key, pure=False)

    def _supply(self, worker: str, blobs: dict[str, bytes]) -> dict[str, bytes]:
        if blobs:
            with _blaming_executor():  # The worker may have died since.
                self._executor.run(tasks.receive, blobs, workers=[worker], on_error="ignore")
        return {}

    def withdraw(self, task: Task) -> None:
        task.future.release()  # Unlike `cancel`, this does not wait for a scheduler that may be gone.

    def check(self) -> None:
        if self._executor.status != "running":
            raise ExecutorFailure("the Dask client is closed, or has lost its scheduler")
        if time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + _PATIENCE
            with _blaming_executor():
                has_workers = bool(self._executor.nthreads())
            if not has_workers:
                self._next_look = float("inf")
                warn("the Dask cluster has no workers: waiting for one")

    def close(self, is_abandoned: bool) -> None:
        def call_off() -> None:
            with suppress(Exception):
                self._executor.run(tasks.call_off, self._run, on_error="ignore")

        if is_abandoned and self._executor.status == "running":
            thread = threading.Thread(target=call_off, daemon=True)
            thread.start()
            thread.join(_FAREWELL)


def dispatcher_for(executor: Any) -> Dispatcher:
    if isinstance(executor, ThreadPoolExecutor):
        return Dispatcher(executor)
    is_dask = "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)
    return _Dask(executor) if is_dask else _Pool(executor)


@contextmanager
def _blaming_executor() -> Iterator[None]:
    """A task's own errors come in its reply, so whatever the executor raises is about the executor."""
    try:
        yield
    except StanliteError:
        raise
    except Exception as error:
        reason = next(iter(str(error).splitlines()), "")
        raise ExecutorFailure(f"{type(error).__name__}{': ' * bool(reason)}{reason}") from error
