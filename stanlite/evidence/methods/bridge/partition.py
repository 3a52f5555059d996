"""Space divided among the posterior's modes, with a proposal for each part."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from stanlite.evidence.posterior import health
from stanlite.evidence.posterior.modes import Mode
from stanlite.inference.modes.symmetry import Symmetry
from stanlite.numerics.logs import forgiving_terms, log_density
from stanlite.numerics.proposals.conditional import ConditionalProposal
from stanlite.numerics.proposals.elliptical import Pairs
from stanlite.numerics.proposals.selection import AnyProposal, suitable_proposal
from stanlite.protocols import Density, FloatArray

BLOCK = 2**17  # Numbers in one batch of points, which should stay in the processor's cache.


class Partition:
    """A point belongs to the mode under whose plain fit it is most probable. Only a symmetry's domain is divided."""

    def __init__(
        self, density: Density, modes: Sequence[Mode], symmetry: Symmetry, random: np.random.Generator
    ) -> None:
        self.density, self.symmetry, self._modes, self._random = density, symmetry, modes, random
        self._proposals: list[AnyProposal] = [mode.proposal for mode in modes]
        self._log_masses = np.array([mode.log_mass for mode in modes])
        self._log_masses -= self._log_masses.max()
        for region, mode in enumerate(modes):
            self._fit(region, mode.points)

    @property
    def cost(self) -> float:
        """The cost of a proposal with its mirror image, where a plain one costs 1."""
        return max(each.cost if isinstance(each, ConditionalProposal) else 1.0 for each in self._proposals)

    @property
    def gains_from_draws(self) -> bool:
        """Whether a fit to more draws would be much better."""
        return not all(isinstance(each, ConditionalProposal) for each in self._proposals)

    def refit(self, points: FloatArray) -> None:
        """Fit the proposals to more draws. Ratios from before no longer apply."""
        owners = self._owners(points)
        for region, mode in enumerate(self._modes):
            self._fit(region, np.concatenate([mode.points, points[owners == region]]))

    def at_draws(self, points: FloatArray, values: FloatArray) -> list[FloatArray]:
        """Each region's log ratios of warped posterior to proposal, at the posterior draws that fall in it."""
        values, owners = values + self.symmetry.log_order, self._owners(points)
        pairs = [proposal.pair(points[owners == region]) for region, proposal in enumerate(self._proposals)]
        regions = range(len(pairs))
        return self._log_ratios(regions, pairs, [values[owners == region] for region in regions])

    def at_proposals(self, random: np.random.Generator, count: int) -> list[FloatArray]:
        """Each region's log ratios at about `count` new proposals in all, more of them in the heavier regions."""
        shares = np.exp(self._log_masses) + 0.05
        ratios: list[list[FloatArray]] = [[] for _ in shares]
        for regions, pairs in self._batches(random, np.ceil(count * shares / shares.sum()).astype(int)):
            values = self._inside(regions, [each.points for each in pairs])
            for region, part in zip(regions, self._log_ratios(regions, pairs, values), strict=True):
                ratios[region].append(part)
        return list(map(np.concatenate, ratios))

    def _batches(
        self, random: np.random.Generator, totals: Iterable[int]
    ) -> Iterator[tuple[list[int], list[Pairs]]]:
        """Small regions share a batch, since finding the owners of one takes a pass over all the modes."""
        block = max(256, BLOCK // self.density.dim)
        regions: list[int] = []
        pairs: list[Pairs] = []
        size = 0
        for region, total in enumerate(totals):
            for done in range(0, total, block):
                regions.append(region)
                pairs.append(self._proposals[region].draw(random, min(block, total - done)))
                if (size := size + len(pairs[-1].points)) >= block:
                    yield regions, pairs
                    regions, pairs, size = [], [], 0
        if regions:
            yield regions, pairs

    def mass_beyond(self, points: FloatArray, own: FloatArray, greatest: Sequence[float]) -> float:
        """The log mass at ratios above each region's `greatest`, from draws with the log densities `own`."""
        values = forgiving_terms(self.density, points)[0][:, 0]
        is_usable = (values > -np.inf) & self.symmetry.contains(points)
        points, values, logs = points[is_usable], values[is_usable], (values - own)[is_usable]
        owners, total = self._owners(points), -math.inf
        for region, ratios in enumerate(self.at_draws(points, values)):
            total = np.logaddexp.reduce(logs[owners == region][ratios > greatest[region]], initial=total)
        return float(total) + self.symmetry.log_order - math.log(len(own))

    def drawn(
        self, points: FloatArray, shares: FloatArray, random: np.random.Generator, count: int
    ) -> FloatArray:
        """So many of the chains' draws, with each region at its share."""
        owners = self._owners(points)
        weights = (shares / np.maximum(np.bincount(owners, minlength=len(shares)), 1))[owners]
        return np.asarray(points[random.choice(len(points), count, p=weights / weights.sum())])

    def mixing_problems(self, points: FloatArray, shares: FloatArray) -> list[str]:
        """R-hat's verdict within the regions that matter."""
        owners, names = self._owners(points), self.density.coordinate_names
        for region in np.flatnonzero(shares > 1e-3):
            mine = points[owners == region]
            if len(mine) >= 100 and (problems := health.mixing_problems(mine, names)):
                return problems
        return []

    def _fit(self, region: int, points: FloatArray) -> None:
        self._proposals[region] = suitable_proposal(
            self.density, self.symmetry.folded(points), self._random, self._modes[region].transport
        )

    def _owners(self, points: FloatArray) -> NDArray[np.intp]:
        if len(self._modes) == 1:
            return np.zeros(len(points), np.intp)
        with np.errstate(all="ignore"):
            scores = np.array([mode.proposal.log_density(points) for mode in self._modes])
        return np.asarray(np.argmax(scores.T + self._log_masses, axis=1))

    def _inside(self, regions: Sequence[int], parts: Sequence[FloatArray]) -> list[FloatArray]:
        """The log density at each part's points, where they are in its region."""
        sizes = list(map(len, parts))
        points = parts[0] if len(parts) == 1 else np.concatenate(parts)
        owned = (self._owners(points) == np.repeat(regions, sizes)) & self.symmetry.contains(points)
        values = np.where(owned, log_density(self.density, points) + self.symmetry.log_order, -np.inf)
        return np.split(values, np.cumsum(sizes[:-1], dtype=int))

    def _log_ratios(
        self, regions: Sequence[int], pairs: Sequence[Pairs], values: Sequence[FloatArray]
    ) -> list[FloatArray]:
        mirrored = self._inside(regions, [each.mirrored for each in pairs])
        return [
            np.logaddexp(here - each.own, there - each.own_at_mirrored) - math.log(2)
            for each, here, there in zip(pairs, values, mirrored, strict=True)
        ]
