"""Python names for IR variables and runtime routines. No Stan name can become anything but a variable."""

import keyword
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

from stanlite.compiler import ir

_RESERVED = (
    *keyword.kwlist,
    *("R", "I", "G", "S", "point", "weights", "group_weights", "gradient", "terms", "context", "status"),
    *("top", "limit", "int_top", "int_limit", "saved", "saved_ints", "generator"),
    *("abs", "float", "int", "len", "max", "min", "range", "prepare", "run", "kernel"),
    *("recurse", "frame", "resume"),
)


class Imports:
    def __init__(self) -> None:
        self._names: dict[tuple[str, str], str] = {}

    def name(self, module: str, name: str) -> str:
        """With no `module`, a function of the generated module itself."""
        if (module, name) not in self._names:
            alias = name
            while alias in self._names.values() or alias in _RESERVED:
                alias += "_"
            self._names[module, name] = alias
        return self._names[module, name]

    def routine(self, routine: Callable[..., Any]) -> str:
        return self.name(routine.__module__, routine.__name__)

    @property
    def taken(self) -> set[str]:
        return set(self._names.values())

    def lines(self) -> list[str]:
        by_module = defaultdict(list)
        for (module, name), alias in sorted(self._names.items()):
            by_module[module].append(name if name == alias else f"{name} as {alias}")
        return [f"from {module} import {', '.join(names)}" for module, names in by_module.items() if module]


class Names:
    """The local names of one function."""

    def __init__(self, imported: set[str]) -> None:
        self._taken = {*_RESERVED, *imported}
        self._counts: Counter[str] = Counter()
        self._indexes: set[str] = set()  # Free again, but only for ints: a local keeps one type.
        self.is_real: dict[str, bool] = {}  # Of each name that was given out.
        self._names = {
            ir.SAVED_REALS: "saved",
            ir.SAVED_INTS: "saved_ints",
            ir.GROUP_WEIGHTS: "group_weights",
        }

    def fresh(self, wish: str, is_real: bool = False) -> str:
        stem = re.sub(r"\W", "_", wish, flags=re.ASCII)
        name = stem
        while not name or name in self._taken or (is_real and name in self._indexes):
            self._counts[stem] += 1
            name = f"{stem}_{self._counts[stem] + 1}" if stem else f"t{self._counts[stem]}"
        self._taken.add(name)
        self.is_real[name] = is_real
        return name

    def __getitem__(self, var: ir.Var) -> str:
        if var not in self._names:
            self._names[var] = self.fresh(var.name, var.is_real)
        return self._names[var]

    def release(self, var: ir.Var) -> None:
        name = self._names.pop(var)
        self._taken.discard(name)
        self._indexes.add(name)
        self._counts.pop(var.name, None)
