"""What is known of a density's shape before it is evaluated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.protocols import Density, FloatArray

Indexes = NDArray[np.intp]


@dataclass(frozen=True, slots=True)
class Branches:
    """Functions that are high where one branch of a mixture, or one side of a comparison, holds.

    `values(points, which)` has branch `which[i]` at point i.
    """

    values: Callable[[FloatArray, Indexes], FloatArray]
    count: int


class Block(NamedTuple):
    """A parameter's coordinates, in the shape of its free values. A structured one's are not its elements."""

    name: str
    positions: Indexes
    is_structured: bool


@dataclass(frozen=True, slots=True)
class Landscape:
    """`hazards` name what may give narrow or many modes, and `scanned` are the coordinates that reach those.

    `work` is a count of one gradient's, in nominal nanoseconds. If the density `iterates`, that varies widely.
    `branches` chooses, by chance, as many as can be had at so many points each for about so much work.
    """

    work: float
    is_concave: bool = False
    hazards: tuple[str, ...] = ()
    has_steps: bool = False
    has_funnel: bool = False  # Whether parameters set the scale of others' prior.
    iterates: bool = False
    is_opaque: bool = (
        False  # Whether they pass through a function of the user's that the graph cannot follow.
    )
    scanned: Indexes = field(default_factory=lambda: np.empty(0, np.intp))
    funnel_scales: Indexes = field(default_factory=lambda: np.empty(0, np.intp))  # Their coordinates.
    blocks: tuple[Block, ...] = ()
    branches: Callable[[int, float, np.random.Generator], Branches] | None = None


def landscape_of(density: Density) -> Landscape:
    """Nothing is known of a density that is not a program's."""
    found: Landscape | None = getattr(density, "landscape", None)
    return found or Landscape(100.0 + 8 * density.dim, has_funnel=True)
