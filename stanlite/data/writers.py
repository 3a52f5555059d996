"""Values as CmdStan's JSON."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stanlite.data.whole_files import write_file
from stanlite.errors import DataError
from stanlite.syntax.ast import Declare
from stanlite.syntax.types import UNKNOWN, Type


def write_json(
    path: str | os.PathLike[str], values: Mapping[str, Any], declarations: Iterable[Declare] = ()
) -> None:
    """Write the file whole or not at all. See `to_json` for `declarations`."""
    write_file(path, to_json(values, declarations))


def to_json(values: Mapping[str, Any], declarations: Iterable[Declare] = ()) -> str:
    """One variable a line. Only its declaration tells an array of tuples from a tuple of arrays."""
    types = {declaration.name: declaration.declared.unsized for declaration in declarations}
    lines = [
        f"  {json.dumps(name)}: {json.dumps(_plain(name, value, types.get(name, UNKNOWN)), allow_nan=False)}"
        for name, value in values.items()
    ]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _plain(name: str, value: Any, type: Type) -> Any:
    if isinstance(value, tuple) and type.members and type.dims:
        return [_plain(name, _item(value, i), type.array(-1)) for i in range(_length(value))]
    if isinstance(value, tuple):
        members = zip(value, type.members or [UNKNOWN] * len(value), strict=True)
        return {str(i + 1): _plain(name, *member) for i, member in enumerate(members)}
    if isinstance(value, Mapping):
        return {str(key): _plain(name, member, UNKNOWN) for key, member in value.items()}
    if isinstance(value, list):
        return [_plain(name, item, type.array(-1) if type.dims else type) for item in value]
    array = np.asarray(value)
    if array.size == 0:
        return []
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    if array.dtype.kind not in "biuf":
        raise DataError(f"cannot write `{name}` as Stan data: it does not hold only numbers")
    if array.dtype.kind == "b":
        array = array.astype(np.int64)
    return array.tolist() if np.isfinite(array).all() else _spelled(array.tolist())


def _spelled(value: Any) -> Any:
    if isinstance(value, list):
        return [_spelled(item) for item in value]
    return value if math.isfinite(value) else "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"


def _length(members: Any) -> int:
    return _length(members[0]) if isinstance(members, tuple) else len(members)


def _item(members: Any, i: int) -> Any:
    return tuple(_item(member, i) for member in members) if isinstance(members, tuple) else members[i]
