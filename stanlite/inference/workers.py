"""Where independent tasks run: on this process's threads, or on the user's executor.

A task gives the same result anywhere, provided that it pickles and that whatever it changes is in its item
and is returned.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Self, TypeVar

from stanlite.errors import InferenceError
from stanlite.numerics import options
from stanlite.numerics.threads import available_threads
from stanlite_runtime.stopping import POLL_SECONDS, map_on_threads, raise_if_stopped

if TYPE_CHECKING:
    from stanlite.inference.remote.dispatchers import Dispatcher, Task

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_UNDER_WAY = 4096
_WHY_EXECUTORS_FAIL = (
    "check that it is running, that its workers have the same stanlite and enough memory, and that a script "
    'starts processes only under `if __name__ == "__main__":`'
)


class Workers:
    """At most `limit` tasks run at once. With an executor it must be entered, and leaving stops every task."""

    def __init__(self, executor: object = None, limit: int | None = None) -> None:
        self._executor = None if executor is None else options.executor(executor)
        self._limit = limit
        self._dispatcher: Dispatcher | None = None
        self._has_abandoned = False

    @property
    def has_executor(self) -> bool:
        return self._executor is not None

    @property
    def shares_memory(self) -> bool:
        return self._executor is None or isinstance(self._executor, ThreadPoolExecutor)

    def __enter__(self) -> Self:
        if self._executor is not None:
            from stanlite.inference.remote.dispatchers import dispatcher_for

            self._dispatcher = dispatcher_for(self._executor)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._dispatcher is not None:
            from stanlite.inference.remote.dispatchers import ExecutorFailure

            dispatcher, self._dispatcher = self._dispatcher, None
            dispatcher.close(self._has_abandoned)
            if isinstance(error, ExecutorFailure):
                raise InferenceError(f"the executor failed: {error}", hint=_WHY_EXECUTORS_FAIL) from error

    def __reduce__(self) -> tuple[Any, ...]:
        """A task does not start tasks elsewhere."""
        return Workers, (None, 1)

    def map(
        self,
        work: Callable[[Item], Result],
        items: Iterable[Item],
        then: Callable[[int, Result], Item | None] = lambda index, result: None,
        *,
        items_are_constant: bool = False,
    ) -> list[Result]:
        """The results in order. `then` sees each in this process, and may give an item to carry on with.

        A large array goes to each worker once if it is in `work`, or in items that no task changes.
        """

        def to_the_end(task: tuple[int, Item]) -> Result:
            result = work(task[1])
            while (item := then(task[0], result)) is not None:
                result = work(item)
            return result

        if self._executor is None:
            return map_on_threads(to_the_end, enumerate(items), self._limit or available_threads())
        assert self._dispatcher is not None
        dispatcher, waiting = self._dispatcher, deque(enumerate(items))
        prepared, results = dispatcher.prepare(work, is_constant=True), dict[int, Result]()
        under_way: dict[int, Task] = {}
        try:
            while waiting or under_way:
                while waiting and len(under_way) < (self._limit or _MOST_UNDER_WAY):
                    index, item = waiting.popleft()
                    under_way[index] = dispatcher.send(prepared, dispatcher.prepare(item, items_are_constant))
                if not dispatcher.arrived.wait(POLL_SECONDS):
                    dispatcher.check()
                dispatcher.arrived.clear()
                raise_if_stopped()
                for index in [index for index, task in under_way.items() if task.future.done()]:
                    for result in dispatcher.collect(under_way[index]):
                        results[index] = result
                        del under_way[index]
                        if (following := then(index, result)) is not None:
                            waiting.appendleft((index, following))
        except BaseException:
            self._has_abandoned = True
            for task in under_way.values():
                dispatcher.withdraw(task)
            raise
        return [results[index] for index in range(len(results))]
