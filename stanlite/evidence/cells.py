"""Space divided among the posterior's modes, with a proposal for each part."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stanlite.evidence import health
from stanlite.evidence.conditionals import ConditionalProposal
from stanlite.evidence.fitting import AnyProposal, suitable_proposal
from stanlite.evidence.logs import log_density
from stanlite.evidence.proposals import Pairs
from stanlite.evidence.survey import Mode
from stanlite.protocols import Density, FloatArray

BLOCK = 2**17  # Numbers in one batch of points, which should stay in the processor's cache.


class Cells:
    """A point belongs to the mode under whose plain fit it is most probable."""

    def __init__(self, density: Density, modes: Sequence[Mode], random: np.random.Generator) -> None:
        self.density, self._modes, self._random = density, modes, random
        self._proposals: list[AnyProposal] = [mode.proposal for mode in modes]
        self._log_masses = np.array([mode.log_mass for mode in modes])
        self._log_masses -= self._log_masses.max()
        for cell, mode in enumerate(modes):
            self._fit(cell, mode.points)

    @property
    def cost(self) -> float:
        """Of a proposal with its mirror image, where a plain one costs 1."""
        return max(each.cost if isinstance(each, ConditionalProposal) else 1.0 for each in self._proposals)

    @property
    def gains_from_draws(self) -> bool:
        """Whether a fit to more draws would be much better."""
        return not all(isinstance(each, ConditionalProposal) for each in self._proposals)

    def refit(self, points: FloatArray) -> None:
        """Fit the proposals to more draws. Ratios from before no longer apply."""
        owners = self._owners(points)
        for cell, mode in enumerate(self._modes):
            self._fit(cell, np.concatenate([mode.points, points[owners == cell]]))

    def at_draws(self, points: FloatArray, values: FloatArray) -> list[FloatArray]:
        """Each cell's log ratios of warped posterior to proposal, at the posterior draws that fall in it."""
        owners = self._owners(points)
        return [
            self._log_ratios(cell, proposal.pair(points[owners == cell]), values[owners == cell])
            for cell, proposal in enumerate(self._proposals)
        ]

    def at_proposals(self, random: np.random.Generator, count: int) -> list[FloatArray]:
        """The same at about `count` new proposals in all, more of them in the heavier cells."""
        shares = np.exp(self._log_masses) + 0.05
        block = max(256, BLOCK // self.density.dim)
        ratios = []
        for cell, total in enumerate(np.ceil(count * shares / shares.sum()).astype(int)):
            parts = []
            for done in range(0, total, block):
                pairs = self._proposals[cell].draw(random, min(block, total - done))
                parts.append(self._log_ratios(cell, pairs, self._inside(cell, pairs.points)))
            ratios.append(np.concatenate(parts))
        return ratios

    def mixing_problems(self, points: FloatArray, shares: FloatArray) -> list[str]:
        """R-hat's verdict within the cells that matter."""
        owners, names = self._owners(points), self.density.coordinate_names
        for cell in np.flatnonzero(shares > 1e-3):
            mine = points[owners == cell]
            if len(mine) >= 100 and (problems := health.mixing_problems(mine, names)):
                return problems
        return []

    def _fit(self, cell: int, points: FloatArray) -> None:
        self._proposals[cell] = suitable_proposal(self.density, points, self._random)

    def _owners(self, points: FloatArray) -> NDArray[np.intp]:
        if len(self._modes) == 1:
            return np.zeros(len(points), np.intp)
        with np.errstate(all="ignore"):
            scores = np.array([mode.proposal.log_density(points) for mode in self._modes])
        return np.asarray(np.argmax(scores.T + self._log_masses, axis=1))

    def _inside(self, cell: int, points: FloatArray) -> FloatArray:
        return np.where(self._owners(points) == cell, log_density(self.density, points), -np.inf)

    def _log_ratios(self, cell: int, pairs: Pairs, values: FloatArray) -> FloatArray:
        mirrored = self._inside(cell, pairs.mirrored) - pairs.own_at_mirrored
        return np.asarray(np.logaddexp(values - pairs.own, mirrored) - math.log(2))
