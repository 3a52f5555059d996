"""What the likelihood scores: each outcome, how, and how many times."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any

import numpy as np

from stanlite.protocols import FloatArray
from stanlite.structure.tape.nodes import Ids


class Measure(IntEnum):
    MASS = 0
    DENSITY = 1
    INTERVAL = 2
    PART_OF_A_DENSITY = 3  # Of one of several responses, as a diffusion's time is.
    MASS_GIVEN_TOTAL = 4
    UNKNOWN = 5


@dataclass(frozen=True, slots=True)
class Outcomes:
    """A row for each time that the node `source` scores an outcome.

    The outcome is the datum `leaf`, or else a value that is no one datum, such as a literal. `carrier` is the form
    in which it is scored, such as its logarithm, and `variate` the node that has the density. If it `is_shift`, its
    Jacobian is 1. An interval runs from `value` to `high`.
    """

    source: Ids
    leaf: Ids
    carrier: Ids
    variate: Ids
    measure: Ids
    is_shift: Ids
    times: FloatArray
    value: FloatArray
    high: FloatArray

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: Any) -> "Outcomes":
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return Outcomes(*(getattr(self, field.name)[rows] for field in fields(self)))


def outcome_rows(
    source: Ids,
    measure: Any,
    value: Any,
    times: Any = 1.0,
    *,
    leaf: Any = -1,
    carrier: Any = -1,
    variate: Any = -1,
    high: Any = np.nan,
    is_shift: Any = False,
) -> Outcomes:
    ints = (
        np.broadcast_to(each, len(source)).astype(np.int32)
        for each in (source, leaf, carrier, variate, measure, is_shift)
    )
    reals = (np.broadcast_to(each, len(source)).astype(float) for each in (times, value, high))
    return Outcomes(*ints, *reals)  # type: ignore[arg-type]


def all_of(parts: Sequence[Outcomes]) -> Outcomes:
    if len(filled := [part for part in parts if len(part)]) == 1:
        return filled[0]
    parts = [outcome_rows(np.empty(0, np.int32), 0, 0), *parts]
    return Outcomes(
        *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Outcomes))
    )
