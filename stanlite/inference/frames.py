"""Draws as pandas and xarray hold them, laid out as CmdStanPy does."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stanlite.errors import UsageError
from stanlite.inference.predictive import by_chain
from stanlite.protocols import FloatArray


def listed(names: object) -> list[str]:
    found: list[Any] = (
        [names] if isinstance(names, str) else list(names) if hasattr(names, "__iter__") else [names]
    )
    if not all(isinstance(name, str) for name in found):
        raise UsageError(f"`vars` must be a name or a list of names, not {names!r}")
    return found


def draws_frame(
    columns_of: Callable[[str | None], Mapping[str, FloatArray]], chains: int, length: int, names: object
) -> Any:
    """`columns_of` gives the columns of one name, or all."""
    import pandas

    draw = np.arange(chains * length)
    counts = {"chain__": draw // length + 1, "iter__": draw % length + 1, "draw__": draw + 1}
    columns: dict[str, Any] = {}
    for name in [*counts, None] if names is None else listed(names):
        columns |= {name: counts[name]} if name in counts else columns_of(name)
    return pandas.DataFrame({name: column.ravel() for name, column in columns.items()})


def draws_dataset(variables: Mapping[str, Any], chains: int) -> Any:
    try:
        import xarray
    except ImportError:
        raise UsageError("xarray is not installed", hint="pip install 'stanlite[arviz]'") from None
    arrays = by_chain(variables, chains)
    length = max((array.shape[1] for array in arrays.values()), default=0)
    return xarray.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(array.ndim - 2))), array)
            for name, array in arrays.items()
        },
        coords={"chain": np.arange(1, chains + 1), "draw": np.arange(length)},
    )
