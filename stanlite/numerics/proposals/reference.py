"""A wide distribution to search from."""

import math
from typing import NamedTuple

import numpy as np

from stanlite.protocols import FloatArray


class Reference(NamedTuple):
    """Student's t with 3 degrees of freedom in each coordinate. It stands in for a prior that cannot be sampled."""

    centre: FloatArray
    scale: FloatArray

    @classmethod
    def around(cls, known: FloatArray) -> "Reference":
        """Wide enough to reach far beyond these points, and to their mirror image."""
        centre = np.median(known, axis=0)
        return cls(centre, np.maximum(np.maximum(np.abs(centre), 5 * known.std(axis=0)), 3.0))

    def draw(self, random: np.random.Generator, count: int) -> FloatArray:
        return self.centre + self.scale * random.standard_t(3, (count, len(self.centre)))

    def log_shape(self, points: FloatArray) -> FloatArray:
        return np.asarray(-2 * np.log1p(np.square((points - self.centre) / self.scale) / 3).sum(axis=1))

    @property
    def log_mass(self) -> float:
        return float(np.log(self.scale * math.pi * math.sqrt(3) / 2).sum())
