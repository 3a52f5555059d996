"""The arguments of ordinary built-ins that Stan requires to be data."""

from collections.abc import Iterable

_ALL_ARGUMENTS = frozenset(
    {"hmm_hidden_state_prob", "quantile", "to_int"}
    | {f"linspaced_{kind}" for kind in ("array", "int_array", "row_vector", "vector")}
)
# The argument counts at which the last argument is the precision of derivatives.
_WITH_PRECISION = {"wiener_lpdf": (7, 9), "wiener_lcdf_unnorm": (6, 9), "wiener_lccdf_unnorm": (6, 9)}


def data_only_positions(name: str, count: int) -> Iterable[int]:
    """Which of a call's `count` arguments, from 0, may not depend on parameters."""
    if name in _ALL_ARGUMENTS:
        return range(count)
    return (count - 1,) if count in _WITH_PRECISION.get(name, ()) else ()
