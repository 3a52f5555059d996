"""Draws from the mixed model's posterior, or from an approximation to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.protocols import FloatArray
from stanlite.results.evidence import EvidenceResult
from stanlite.results.frames import Labels
from stanlite.results.predictive import Likelihood, Pointwise, PredictiveFit, inference_data
from stanlite.results.provenance import Provenance, data_hash, plain_settings
from stanlite.results.summaries import convergence_warnings, summary_frame
from stanlite.results.summary_tables import first_rows, run_caption
from stanlite.results.tables import Result, Table


@dataclass(frozen=True, slots=True)
class Design:
    """`Z` is sparse. `fixed` and `levels` name the columns of `X` and `Z`."""

    X: FloatArray
    y: FloatArray
    Z: Any
    fixed: tuple[str, ...]
    levels: tuple[str, ...]
    response: str = "y"
    kinship_digest: str = ""

    def provenance(self, seed: int | None, **settings: Any) -> Provenance:
        Z = self.Z.sorted_indices()
        kinship = {"kinship": list(bytes.fromhex(self.kinship_digest))} if self.kinship_digest else {}
        digest = data_hash({"X": self.X, "y": self.y, "Z": (Z.data, Z.indices, Z.indptr), **kinship})
        return Provenance(seed, settings=plain_settings(settings), data_hash=digest)


def effect_names(design: Design) -> list[str]:
    return [*(f"beta[{name}]" for name in design.fixed), *(f"u[{level}]" for level in design.levels)]


class _GivenEffects:
    """Each observation's density given beta and u."""

    def __init__(self, design: Design) -> None:
        self._design, self.observed = design, {design.response: design.y}

    def pointwise(self, points: FloatArray) -> Pointwise:
        design, p, sigma = self._design, len(self._design.fixed), points[:, -1:]
        errors = design.y - points[:, :p] @ design.X.T - points[:, p:-2] @ design.Z.T
        return Pointwise(
            {design.response: -0.5 * ((errors / sigma) ** 2 + np.log(2 * np.pi)) - np.log(sigma)}
        )


class MixedDraws(Result, PredictiveFit):
    """`beta`, `u`, `sigma_u` and `sigma_e` have a row for each draw, one chain after another.

    `fixed` and `levels` name the columns of `beta` and `u`.
    """

    def __init__(self, design: Design, draws: FloatArray, provenance: Provenance) -> None:
        """`draws` is (chains, draws, p + q + 2), in the order above."""
        self._design, self._matrix = design, draws.reshape(-1, draws.shape[2])
        self._matrix.flags.writeable = False
        self.chains, self.fixed, self.levels = len(draws), design.fixed, design.levels
        self.provenance = provenance

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """None, since these draws are independent."""
        return ()

    @property
    def beta(self) -> FloatArray:
        return self._matrix[:, : len(self.fixed)]

    @property
    def u(self) -> FloatArray:
        return self._matrix[:, len(self.fixed) : -2]

    @property
    def sigma_u(self) -> FloatArray:
        return self._matrix[:, -2]

    @property
    def sigma_e(self) -> FloatArray:
        return self._matrix[:, -1]

    @checked_call
    def summary(self, percentiles: Sequence[float] = (5, 50, 95)) -> Any:
        """A pandas data frame with a row for each scalar, and CmdStanPy's columns."""
        return summary_frame(self._scalars(self._draws(True)), percentiles)

    @checked_call
    def to_arviz(self, *, log_likelihood: bool | None = None) -> Any:
        """ArviZ data, with the names of the effects as coordinates."""
        return inference_data(
            {name: np.array(value) for name, value in self._draws(True).items() if value.size},
            self.chains,
            {"beta": Labels(self.fixed, "fixed"), "u": Labels(self.levels, "level")},
            **self._predictive_groups(log_likelihood),
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.chains} chains of {len(self._matrix) // self.chains} draws, "
            f"{len(self.fixed)} fixed and {len(self.levels)} random effects>"
        )

    def _table(self) -> Table:
        run = run_caption(self.chains, len(self._matrix) // self.chains, self.provenance.seed)
        return first_rows(self._scalars({}), run, self.warnings)

    def _likelihood(self) -> Likelihood:
        return _GivenEffects(self._design)

    def _points(self) -> FloatArray:
        return self._matrix

    def _draws(self, derived: bool) -> dict[str, FloatArray]:
        return {"beta": self.beta, "u": self.u, "sigma_u": self.sigma_u, "sigma_e": self.sigma_e}

    def _scalars(self, variables: Mapping[str, Any]) -> dict[str, FloatArray]:
        names = [*effect_names(self._design), "sigma_u", "sigma_e"]
        return {name: x.reshape(self.chains, -1) for name, x in zip(names, self._matrix.T, strict=True)}


class MixedFit(MixedDraws):
    """The Gibbs sampler's draws. If `interrupted`, Ctrl-C left fewer than were asked for."""

    def __init__(
        self,
        design: Design,
        draws: FloatArray,
        provenance: Provenance,
        evidence: Callable[[], EvidenceResult],
        interrupted: bool,
    ) -> None:
        super().__init__(design, draws, provenance)
        self.seed, self._evidence, self.interrupted = provenance.seed, evidence, interrupted

    def _interruption(self) -> list[str]:
        count = len(self._matrix) // self.chains
        return [
            f"sampling was interrupted, and only {count} draws from each chain are kept"
        ] * self.interrupted

    @cached_property
    def evidence(self) -> EvidenceResult:
        """Chib's estimate from these sweeps, thinned or not. Under a flat prior it has only `log_integral`."""
        return replace(self._evidence(), provenance=self.provenance)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the draws."""
        return (*self._interruption(), *convergence_warnings(self._scalars(self._draws(False)), self.chains))
