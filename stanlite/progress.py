"""One line of progress, in a terminal or a notebook.

Work says what it is doing by entering an `Activity`. A thread looks at the innermost one a few times a second,
so the work never waits for a display, and work that ends quickly never imports tqdm.
"""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self, TypeVar

from stanlite.errors import UsageError

_DELAY, _INTERVAL = 0.3, 0.1  # Seconds.
_TRACK, _RUNNER = 16, 3  # The widths of a bar, and of what runs along it while the end is unknown.
_NOTEBOOK_COLUMNS = 100

_Function = TypeVar("_Function", bound=Callable[..., Any])
_local = threading.local()
_drawing = threading.Lock()


class Activity:
    """A stretch of work. With `show` None it does as the activity around it, or shows a bar if someone watches.

    With `show` True and no terminal or notebook, what it is told to `say` is written as plain lines.
    """

    def __init__(self, title: str, show: object = None, *, total: int | None = None) -> None:
        if not (show is None or type(show).__name__ == "bool"):  # NumPy's has the same name.
            raise UsageError(f"`show_progress` must be True or False, not {show!r}")
        self.title, self._total, self._status = title, total, ""
        self._show = None if show is None else bool(show)
        self._counters: list[Callable[[], int]] = []
        self._expected: float | None = None
        self._share = 0.0
        self._began = time.monotonic()
        self._outer: Activity | None = None
        self._line: _Line | None = None

    def __enter__(self) -> Self:
        outer = self._outer = getattr(_local, "activity", None)
        if outer is not None:
            self._show = outer._show if self._show is None else self._show
            self._line = outer._line
        if self._show is False:
            self._line = None
        elif self._line is None and (self._show or _is_in_front()) and (_in_terminal() or _in_notebook()):
            self._line = _Line(self)
        if self._line is not None:
            self._line.activity = self
        _local.activity = self
        return self

    def __exit__(self, *_: object) -> None:
        _local.activity = self._outer
        if self._outer is not None and self._outer._line is self._line is not None:
            self._line.activity = self._outer
        elif self._line is not None:
            self._line.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process is silent."""
        return Activity, (self.title, False)

    def count(self, counter: Callable[[], int]) -> None:
        """Add a source of the steps that make up `total`. It is read from another thread."""
        if self._line is not None:
            self._counters.append(counter)

    def say(self, status: str) -> None:
        self._status = status
        if self._show and self._line is None:
            sys.stderr.write(f"{status}\n")

    def approach(self, error: float, target: float, seconds_left: float) -> None:
        """For work that ends when a standard error reaches its target, or time is up."""
        spent, ratio = time.monotonic() - self._began, error / target
        self._expected = min(spent + max(seconds_left, 0.0), spent * ratio * ratio)

    def _state(self) -> tuple[str, float | None, str]:
        """The title, the share done if that is known, and the rest of the line."""
        spent, share, details = time.monotonic() - self._began, None, [self._status]
        if self._total:
            done = min(sum(counter() for counter in self._counters), self._total)
            share, details = done / self._total, [f"{done}/{self._total}", self._status]
        elif self._expected:
            share = self._share = max(self._share, min(spent / self._expected, 0.99))
        titles, activity = [self.title], self._outer
        while activity is not None:
            titles, activity = [activity.title, *titles], activity._outer
        clock = f"{int(spent) // 60:02}:{int(spent) % 60:02}"
        return ": ".join(dict.fromkeys(titles)), share, "  ".join(filter(None, [clock, *details]))


def current() -> Activity:
    """The innermost activity of this thread, or one that nobody sees."""
    return getattr(_local, "activity", None) or Activity("", False)


def shown_as(title: str) -> Callable[[_Function], _Function]:
    """Makes each call an activity, which follows the call's `show_progress`."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def run(*arguments: Any, **settings: Any) -> Any:
            with Activity(title, settings.get("show_progress")):
                return function(*arguments, **settings)

        return run

    return decorate


def _is_in_front() -> bool:
    """Workers share their parent's terminal, and would write over its line."""
    processes = sys.modules.get("multiprocessing")
    is_child = processes is not None and processes.parent_process() is not None
    return threading.current_thread() is threading.main_thread() and not is_child


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no standard error, or it is closed.
        return False


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class _Line:
    """The thread that draws. It leaves nothing behind."""

    def __init__(self, activity: Activity) -> None:
        self.activity, self._file = activity, _Cell() if _in_notebook() else sys.stderr
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="stanlite progress", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _run(self) -> None:
        if self._closed.wait(_DELAY):
            return
        with suppress(OSError, ValueError):  # A terminal that has gone must not trouble the work.
            with _drawing:
                from tqdm import tqdm

                bar = tqdm(file=self._file, total=1, leave=False, bar_format="{desc}", nrows=99, ncols=80)
            ticks = 0
            while not bar.disable and not self._closed.is_set():
                with _drawing:
                    self._draw(bar, ticks := ticks + 1)
                self._closed.wait(_INTERVAL)
            bar.close()

    def _draw(self, bar: Any, ticks: int) -> None:
        title, share, rest = self.activity._state()
        if share is None:
            place = abs(ticks % (2 * (_TRACK - _RUNNER)) - (_TRACK - _RUNNER))
            meter = f"     |{' ' * place + ('#' if bar.ascii else '█') * _RUNNER:<{_TRACK}}|"
        else:
            meter = f"{{percentage:3.0f}}% |{{bar:{_TRACK}}}|"
        bar.n, bar.ncols = share or 0.0, self._columns() - 1
        bar.bar_format = f"{_literal(title)} {meter} {_literal(rest)}"
        bar.refresh()

    def _columns(self) -> int:
        if isinstance(self._file, _Cell):
            return _NOTEBOOK_COLUMNS
        return os.get_terminal_size(self._file.fileno()).columns or 80


def _literal(text: str) -> str:
    return "".join(filter(str.isprintable, text)).replace("{", "{{").replace("}", "}}")


class _Cell:
    """What tqdm writes to in a notebook: one output that is replaced, which needs no widgets."""

    encoding = "utf-8"
    _handle: Any = None

    def write(self, text: str) -> None:
        content = {"text/plain": (line := text.strip())}  # Exporters complain of an output with no type.
        if self._handle is not None:
            self._handle.update(content, raw=True)
        elif line:
            self._handle = sys.modules["IPython"].display.display(content, raw=True, display_id=True)

    def flush(self) -> None:
        pass


def _forget_parent() -> None:
    _local.activity = None
    _drawing.release()


if hasattr(os, "register_at_fork"):  # A child must not inherit a lock that the drawing thread holds.
    os.register_at_fork(
        before=_drawing.acquire, after_in_parent=_drawing.release, after_in_child=_forget_parent
    )
