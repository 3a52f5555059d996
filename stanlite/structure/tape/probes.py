"""The parameters on a tape, and points in their declared support at which to try things."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from stanlite.protocols import FloatArray
from stanlite.structure.tape.nodes import Ids, Tape, joined
from stanlite.structure.tape.replay import Replay
from stanlite.syntax.spans import Span

# How far from zero the points lie, on the unconstrained scale. The near ones suit predictors of any size.
NEAR = np.array([0.002, 0.01, 0.05, 0.2, 0.4, 0.7, 1.0, 1.5])
FAR = np.array([2.0, 3.0, 5.0, 10.0, 30.0, 100.0, 1e3, 1e4])
_BOUNDED_REACH = 12.0  # Much farther, a value rounds onto its bound.


@dataclass(frozen=True, slots=True)
class Variable:
    """A declared variable, or one real part of a tuple or a complex one. Its bounds have the shape of `ids`."""

    name: str
    keyword: str
    ids: Ids
    lower: Ids
    upper: Ids
    span: Span
    rank: int = 0  # How many of the last axes a structured type ties together.
    offset: Ids | None = None
    multiplier: Ids | None = None

    @property
    def units(self) -> Ids:
        """A row for each set of elements that are tied together, as those of a simplex are."""
        ids = self.ids.swapaxes(-1, -2) if self.keyword == "column_stochastic_matrix" else self.ids
        axes = 1 if self.keyword.endswith("stochastic_matrix") else self.rank
        return ids.reshape(-1, max(int(np.prod(ids.shape[ids.ndim - axes :])), 1))


def probe_points(tape: Tape, parameters: Sequence[Variable], scales: FloatArray) -> FloatArray:
    """A row for each element of the parameters, and a column for each scale. They are the same in every run."""
    random, rows = np.random.default_rng(0), [np.empty((0, len(scales)))]
    for count, parameter in enumerate(parameters):
        free = random.standard_normal((*parameter.ids.shape, len(scales)))
        if not parameter.ids.size:
            continue
        if parameter.rank:
            rows.append(
                structured_values(parameter.keyword, free * np.minimum(scales, 2)).reshape(-1, len(scales))
            )
            continue
        ends = joined([parameter.lower, parameter.upper])
        bounds = tape.value[ends, None]
        if np.isnan(bounds).any():
            bounds = Replay(tape, joined([each.ids for each in parameters[:count]]), ends)(np.vstack(rows))
        rows.append(_between(free.reshape(-1, len(scales)) * scales, *np.split(bounds, 2)))
    return np.vstack(rows)


def _between(free: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    near = np.clip(free, -_BOUNDED_REACH, _BOUNDED_REACH)
    with np.errstate(invalid="ignore"):
        from_below = np.where(high < np.inf, low + (high - low) * special.expit(near), low + np.exp(near))
        return np.where(low > -np.inf, from_below, np.where(high < np.inf, high - np.exp(near), free))


def structured_values(keyword: str, free: FloatArray) -> FloatArray:
    """Values of a structured type, from any numbers of their shape with one more axis."""
    x = np.moveaxis(free, -1, 0)
    if keyword in ("simplex", "row_stochastic_matrix", "column_stochastic_matrix"):
        x = special.softmax(x, -2 if keyword.startswith("column") else -1)
    elif keyword == "ordered":
        x = x[..., :1] + np.cumsum(np.exp(x), -1) - np.exp(x).sum(-1, keepdims=True) / 2
    elif keyword == "positive_ordered":
        x = np.cumsum(np.exp(x), -1)
    elif keyword == "unit_vector":
        x = x / np.linalg.norm(x, axis=-1, keepdims=True)
    elif keyword.startswith("sum_to_zero"):
        x = x - x.mean(-1, keepdims=True)
        x = x - x.mean(-2, keepdims=True) if keyword.endswith("matrix") else x
    else:
        diagonal = np.eye(*x.shape[-2:])
        x = np.tril(x, -1) / np.sqrt(x.shape[-1]) + diagonal * np.exp(x / 2)
        x = x / np.linalg.norm(x, axis=-1, keepdims=True) if "corr" in keyword else x
        x = x if keyword.startswith("cholesky") else x @ x.swapaxes(-1, -2)
    return np.moveaxis(x, 0, -1)
