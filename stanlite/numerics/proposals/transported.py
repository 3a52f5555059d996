"""A proposal that is fitted in the coordinates of the chains, and so follows a funnel as far down as they do."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stanlite.numerics.proposals.elliptical import Pairs, Proposal
from stanlite.numerics.proposals.funnel import FunnelProposal
from stanlite.numerics.proposals.heavy_tailed import HeavyTailedProposal
from stanlite.numerics.proposals.skewed import SkewedProposal
from stanlite.protocols import FloatArray

Fitted = Proposal | FunnelProposal | SkewedProposal | HeavyTailedProposal


class Bijection(Protocol):
    """As the sampler's `Transport`."""

    def forward(self, points: FloatArray) -> tuple[FloatArray, FloatArray]: ...

    def pulled_back(
        self, points: FloatArray, gradients: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]: ...


@dataclass(frozen=True, slots=True)
class TransportedProposal:
    transport: Bijection
    inner: Fitted

    def pair(self, points: FloatArray) -> Pairs:
        standard, _, log_jacobians = self.transport.pulled_back(points, np.zeros_like(points))
        pairs = self.inner.pair(standard)
        return Pairs(points, pairs.own - log_jacobians, *self._placed(pairs.mirrored, pairs.own_at_mirrored))

    def draw(self, random: np.random.Generator, count: int) -> Pairs:
        pairs = self.inner.draw(random, count)
        return Pairs(*self._placed(*pairs[:2]), *self._placed(*pairs[2:]))

    def _placed(self, standard: FloatArray, own: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A point that overflows has no weight."""
        points, log_jacobians = self.transport.forward(standard)
        return points, np.where(np.isfinite(log_jacobians), own - log_jacobians, np.inf)
