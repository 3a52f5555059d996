"""The names by which compiled routines link to each other, and are found in the cache."""

import importlib
import itertools
import sys

from stanlite_runtime.subset.routines import Routine

BOXED = ".boxed"
_PACKAGE = "stanlite_runtime."
_serial_numbers = itertools.count()
_foreign_symbols: dict[Routine, str] = {}
_foreign_routines: dict[str, Routine] = {}


def symbol_of(routine: Routine) -> str:
    """A runtime routine has the same symbol in every process; any other has one for this process only."""
    module, name = routine.__module__, routine.__qualname__
    if module.startswith(_PACKAGE) and getattr(sys.modules.get(module), name, None) is routine:
        return f"{module}.{name}"
    if routine not in _foreign_symbols:
        symbol = _foreign_symbols[routine] = f"foreign{next(_serial_numbers)}.{routine.__name__}"
        _foreign_routines[symbol] = routine
    return _foreign_symbols[routine]


def is_lasting(symbol: str) -> bool:
    return symbol not in _foreign_routines


def routine_named(symbol: str) -> Routine:
    if symbol in _foreign_routines:
        return _foreign_routines[symbol]
    module, _, name = symbol.rpartition(".")
    routine: Routine = getattr(importlib.import_module(module), name)
    return routine
