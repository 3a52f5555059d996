"""The threads, locks and work spaces behind a kernel that runs in shares. `passes/sharing.py` makes its code."""

import ctypes
import threading
import weakref
from collections.abc import Callable

import numpy as np

from stanlite.compiler.execution import Loaded
from stanlite.compiler.workspace import Workspace
from stanlite.errors import UsageError
from stanlite_runtime import context, teams
from stanlite_runtime.jit.native import compile_routine, routine_module

# Python's own locks are on every platform, and machine code can use them without the GIL.
_new_lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_acquire = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
    ("PyThread_acquire_lock", ctypes.pythonapi)
)
_release, _free_lock = (
    ctypes.PYFUNCTYPE(None, ctypes.c_void_p)((name, ctypes.pythonapi))
    for name in ("PyThread_release_lock", "PyThread_free_lock")
)
_CACHE_LINE = 16  # Spare words, lest two threads write to one line.


class _Team:
    """All that the helpers use. Each of them keeps it alive."""

    def __init__(self, loaded: Loaded, dim: int, threads: int) -> None:
        self.places = range(
            teams.HELPERS, teams.HELPERS + teams.HELPER_SIZE * (threads - 1), teams.HELPER_SIZE
        )
        T = self.ints = np.zeros(self.places.stop, np.int64)
        T[teams.KERNEL] = loaded.executable.module.address("kernel")
        T[teams.HAS_GRADIENT] = loaded.executable.has_gradient
        for slot, function in ((teams.ACQUIRE, _acquire), (teams.RELEASE, _release)):
            T[slot] = ctypes.cast(function, ctypes.c_void_p).value or 0
        self._workspaces = [loaded.workspace() for _ in self.places]
        self._results = np.zeros((len(self.places), 4 + dim + _CACHE_LINE))
        for helper, (own, workspace) in enumerate(zip(self.places, self._workspaces, strict=True)):
            workspace.state[[context.SHARE, context.SHARES]] = helper + 1, threads
            terms, gradient = (part.ctypes.data for part in np.split(self._results[helper], [4]))
            T[own + teams.CONTEXT], T[own + teams.TERMS] = workspace.context, terms
            T[own + teams.GRADIENT] = gradient
            T[own + teams.START], T[own + teams.DONE] = self._held_lock(), self._held_lock()

    def _held_lock(self) -> int:
        lock: int | None = _new_lock()
        if not lock:
            raise MemoryError
        weakref.finalize(self, _free_lock, lock).atexit = False
        _acquire(lock, 0)
        return lock

    def serve(self, routine: Callable[..., None], own: int) -> None:
        routine(self.ints, own)

    def dismiss(self) -> None:
        self.ints[teams.DISMISSED] = 1
        for own in self.places:
            _release(int(self.ints[own + teams.START]))


def start_team(leader: Workspace, loaded: Loaded, dim: int, threads: int) -> int:
    """The address of a kernel that takes the leader's context. Its helpers end when that work space does."""
    address, serve = routine_module(teams.lead).address("lead"), compile_routine(teams.serve)
    team = _Team(loaded, dim, threads)
    leader.state[[context.SHARES, context.TEAM]] = threads, team.ints.ctypes.data
    weakref.finalize(leader, team.dismiss).atexit = False
    try:
        for own in team.places:
            threading.Thread(target=team.serve, args=(serve, own), name="stanlite share", daemon=True).start()
    except RuntimeError:
        raise UsageError(f"the system cannot start {threads} threads", hint="ask for fewer") from None
    return address
