from typing import Any

Reals = Any
Ints = Any


def routine(function: Any = None, **options: Any) -> Any:
    return function if function is not None else lambda f: f
