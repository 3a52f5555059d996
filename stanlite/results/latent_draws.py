"""The joint draws of a latent Gaussian fit, as one chain with a predictive fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stanlite.protocols import FloatArray
from stanlite.results.predictive import Likelihood, Pointwise, PredictiveFit


@dataclass(frozen=True, eq=False)
class JointDraws(PredictiveFit):
    """`table` is the log likelihood of each of `y` at each draw. It is kept, so that no Stan function need be."""

    variables: dict[str, FloatArray]
    y: FloatArray
    table: FloatArray
    warnings: tuple[str, ...]
    chains = 1

    def __post_init__(self) -> None:
        for values in self.variables.values():
            values.flags.writeable = False

    @property
    def observed(self) -> Mapping[str, Any]:
        return {"y": self.y}

    def pointwise(self, points: FloatArray) -> Pointwise:
        return Pointwise({"y": points.copy()}, warnings=self.warnings)

    def _likelihood(self) -> Likelihood:
        return self

    def _points(self) -> FloatArray:
        return self.table

    def _draws(self, derived: bool) -> Mapping[str, Any]:
        return self.variables
