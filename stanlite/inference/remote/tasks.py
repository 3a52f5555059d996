"""What runs on a worker."""

import os
import pickle
import socket
import sys
import threading
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from stanlite.errors import StanliteError, UsageError
from stanlite.inference.remote.fingerprint import CODE_VERSION
from stanlite.inference.remote.payloads import Payload, Store, digest_of, dumps, loads
from stanlite_runtime.stopping import POLL_SECONDS, Flag, Stopped, new_flag, raise_if_stopped, watching

_store = Store()
_running: dict[int, tuple[str, Flag]] = {}  # With the name of each task's run.
_called_off: deque[str] = deque(maxlen=100)


class Order(NamedTuple):
    """`folder`, for a worker that can see it, holds the parts, and is deleted when the run ends."""

    run: str
    number: int  # No two orders are alike, lest an executor answer from memory.
    work: Payload
    item: Payload
    blobs: dict[str, bytes]
    folder: str | None
    sees_folder: bool  # For certain.
    recursion_limit: int  # As a deeply nested program has raised it.


class Done(NamedTuple):
    content: bytes


class Failed(NamedTuple):
    error: Exception


class Lacks(NamedTuple):
    worker: str
    digests: set[str]


def perform(version: str, order: bytes) -> bytes:
    """Both are pickles already, so that no executor looks inside them."""
    if version != CODE_VERSION:
        hint = "install the same commit on every machine, and restart the workers and this process"
        raise UsageError(f"a worker has stanlite {CODE_VERSION}, not {version}", hint=hint)
    try:
        return pickle.dumps(_reply(pickle.loads(order)))
    except Stopped:
        return b""  # Nobody waits for it.
    except Exception as error:
        if not isinstance(error, StanliteError):
            error.add_note(f"On the worker {_name()}:\n{traceback.format_exc()}")
        return pickle.dumps(Failed(error))


def receive(blobs: dict[str, bytes]) -> None:
    _store.add(blobs)


def call_off(run: str) -> None:
    _called_off.append(run)
    for owner, flag in list(_running.values()):
        if owner == run:
            flag[0] = 1


def _reply(order: Order) -> Done | Lacks:
    sys.setrecursionlimit(max(sys.getrecursionlimit(), order.recursion_limit))
    with _stopping_with_run(order):
        _store.add(order.blobs)
        parts = _store.take(order.work.needs | order.item.needs, partial(_read, order.folder))
        if isinstance(parts, set):
            return Lacks(_name(), parts)
        work, item = (loads(payload.content, parts.__getitem__) for payload in (order.work, order.item))
        digests = {id(part): digest for digest, part in parts.items()}
        return Done(dumps(work(item), lambda part: digests.get(id(part))))


def _read(folder: str | None, digest: str) -> bytes | None:
    """On another machine anyone might own that path, so only the very content that was named will do."""
    with suppress(OSError):
        if folder is not None and digest_of(content := Path(folder, digest).read_bytes()) == digest:
            return content
    return None


@contextmanager
def _stopping_with_run(order: Order) -> Iterator[None]:
    flag, ended = new_flag(), threading.Event()

    def watch(folder: str) -> None:
        while os.path.isdir(folder):
            if ended.wait(POLL_SECONDS):
                return
        flag[0] = 1

    _running[id(flag)] = order.run, flag
    try:
        if order.run in _called_off:
            flag[0] = 1
        elif order.folder is not None and (order.sees_folder or os.path.isdir(order.folder)):
            threading.Thread(target=watch, args=(order.folder,), daemon=True).start()
        with watching(flag):
            raise_if_stopped()
            yield
    finally:
        ended.set()
        del _running[id(flag)]


def _name() -> str:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return str(sys.modules["distributed"].get_worker().address)
    return f"{socket.gethostname()}, process {os.getpid()}"


def _start_afresh() -> None:
    """A fork leaves behind the threads that held the store's lock, or ran its kernels."""
    global _store
    _store = Store()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
