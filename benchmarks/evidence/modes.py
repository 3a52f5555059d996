"""Whether `evidence` finds every mode of random posteriors: `python -m benchmarks.evidence.modes`.

Each posterior is a normal prior times a mixture of normals, so its evidence has a closed form. It is written as a
"mixture" of built-in densities, as one hand-written "function", or as a "sealed" function that the tape cannot follow.
The exit status is 1 if any result is WRONG.
"""

import math
import sys
import time
import warnings
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

import stanlite
from benchmarks.evidence.cases import allowed_error
from stanlite.results.evidence import EvidenceResult

PROGRAMS = Path(__file__).parent / "multimodal"
FORMS = ("mixture", "function", "sealed")
MISSED = "missed below the searched volume"
OUTCOMES = ("right", "flagged", MISSED, "WRONG")
PRIOR_SCALE = 5.0

_LEAST_SHARE = 0.02  # Of the posterior, in any mode.
_WIDEST = (0.03, 0.3)  # The range of a posterior's largest possible width, in prior standard deviations.
_WIDTH_RATIO = 100.0
_AXIS_RATIO = 10.0  # The most by which the axes of one mode differ.
_TEMPERATURES = np.append(np.geomspace(1, 1e-8, 40), 0.0)
_DRAWS_A_TEMPERATURE = 1000


@dataclass(frozen=True, slots=True)
class Posterior:
    """theta ~ normal(0, PRIOR_SCALE), with the likelihood Σ_k weight_k normal(theta | place_k, covariance_k).

    That is a normalised density of `y`, whose mean in component k is theta - (place_k - y). Each covariance has the
    columns of `axes[k]` as its principal axes, and `widths[k]` as the standard deviations along them.
    """

    y: np.ndarray
    log_weights: np.ndarray
    places: np.ndarray
    axes: np.ndarray
    widths: np.ndarray

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self._log_masses))

    @property
    def shares(self) -> np.ndarray:
        """Each mode's share of the posterior."""
        return special.softmax(self._log_masses)

    @property
    def _log_masses(self) -> np.ndarray:
        return self.log_weights + _log_marginals(self.places, self.axes, self.widths)

    def model(self, form: str) -> stanlite.Model:
        """The posterior as the program of one of `FORMS`."""
        count, dim = self.places.shape
        data: dict[str, Any] = {"D": dim, "K": count, "prior_scale": PRIOR_SCALE, "y": self.y}
        data["shift"] = self.places - self.y
        if form == "mixture":
            roots = self.axes * self.widths[:, None]
            data |= {"log_weight": self.log_weights, "L": np.linalg.cholesky(roots @ roots.mT)}
        else:
            heights = self.log_weights + stats.norm.logpdf(0, scale=self.widths).sum(axis=1)
            data |= {"log_height": heights, "whitener": (self.axes / self.widths[:, None]).mT}
        return stanlite.Model(PROGRAMS / f"{form}.stan", data)

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of each term of the likelihood at each row of `points`, as (modes, points)."""
        along_axes = (points - self.places[:, None]) @ self.axes
        return self.log_weights[:, None] + stats.norm.logpdf(along_axes, scale=self.widths[:, None]).sum(
            axis=2
        )

    def basin_share(self, mode: int) -> float:
        """The prior probability that this mode's term is the greatest.

        It is estimated by importance sampling from an equal mixture of the prior times powers of that term, which
        has draws at every scale from the mode's to the prior's.
        """
        axes, precisions = self.axes[mode], _TEMPERATURES[:, None] / self.widths[mode] ** 2
        variances = 1 / (precisions + PRIOR_SCALE**-2)
        means, scales = variances * precisions * (self.places[mode] @ axes), np.sqrt(variances)
        noise = np.random.default_rng(mode).standard_normal((_DRAWS_A_TEMPERATURE, *means.shape))
        draws = (means + scales * noise).reshape(-1, len(axes))
        inside = draws[self.log_terms(draws @ axes.T).argmax(axis=0) == mode]
        proposals = [stats.norm.logpdf(inside, *law).sum(axis=1) for law in zip(means, scales, strict=True)]
        ratios = stats.norm.logpdf(inside, scale=PRIOR_SCALE).sum(axis=1) - special.logsumexp(
            proposals, axis=0
        )
        return float(np.exp(ratios).sum() / _DRAWS_A_TEMPERATURE)


def generate(seed: int, dim: int | None = None) -> Posterior:
    """The posterior of this seed, with 2 to 6 modes and, unless `dim` is given, 2 to 20 dimensions.

    The modes lie at draws from the prior, and each holds at least 2% of the posterior. Their widths are log-uniform
    and differ up to 100 times. About a third are anisotropic, with axes in random directions.
    """
    random = np.random.default_rng(seed)
    dim, count = dim or int(random.integers(2, 21)), int(random.integers(2, 7))
    widest = PRIOR_SCALE * math.exp(random.uniform(*np.log(_WIDEST)))
    widths = np.tile(widest * _WIDTH_RATIO ** -random.random((count, 1)), dim)
    axes = np.tile(np.eye(dim), (count, 1, 1))
    for k in np.flatnonzero(random.random(count) < 1 / 3):
        stretched = widths[k] * _AXIS_RATIO ** random.uniform(-0.5, 0.5, dim)
        widths[k] = stretched.clip(widest / _WIDTH_RATIO, widest)
        axes[k] = np.linalg.qr(random.standard_normal((dim, dim)))[0]
    places = _separate_places(random, widths)
    shares = _LEAST_SHARE + (1 - count * _LEAST_SHARE) * random.dirichlet(np.ones(count))
    log_weights = special.log_softmax(np.log(shares) - _log_marginals(places, axes, widths))
    return Posterior(random.normal(0, PRIOR_SCALE, dim), log_weights, places, axes, widths)


def _separate_places(random: np.random.Generator, widths: np.ndarray) -> np.ndarray:
    """Draws from the prior, repeated until no two components are so near that they could merge into one mode."""
    reach = 2 * widths.max(axis=1)
    while True:
        places = random.normal(0, PRIOR_SCALE, widths.shape)
        pairs = combinations(range(len(places)), 2)
        if all(np.linalg.norm(places[i] - places[j]) > reach[i] + reach[j] for i, j in pairs):
            return places


def _log_marginals(places: np.ndarray, axes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The log integral of the prior times each component."""
    along_axes = np.einsum("kd,kde->ke", places, axes)
    return stats.norm.logpdf(along_axes, scale=np.hypot(PRIOR_SCALE, widths)).sum(axis=1)


def outcome(posterior: Posterior, result: EvidenceResult) -> str:
    """One of `OUTCOMES`. A wrong result is only `MISSED` if it is right without some modes, each of which has a
    basin below the result's `searched_volume`.
    """
    if not result.reliable or result.log_evidence is None or result.std_error is None:
        return "flagged"
    error, allowed = result.log_evidence - posterior.log_evidence, allowed_error(result.std_error)
    if abs(error) <= allowed:
        return "right"
    shares = posterior.shares
    small = [k for k in range(len(shares)) if posterior.basin_share(k) < (result.searched_volume or 0.0)]
    for size in range(1, len(shares)):
        for missed in combinations(small, size):
            if abs(error - math.log(np.delete(shares, missed).sum())) <= allowed:
                return MISSED
    return "WRONG"


def run(seed: int, form: str) -> tuple[str, float]:
    """Print a line for one case, and give its outcome and CPU seconds. An estimate that fails is flagged."""
    posterior, start = generate(seed), time.process_time()
    count, dim = posterior.places.shape
    case = f"{seed:4} {form:8} {dim:2} dimensions, {count} modes"
    try:
        result = posterior.model(form).evidence(tolerance=0.02, threads=1)
    except stanlite.InferenceError as failure:
        print(f"{case}  flagged: {failure.problem}", flush=True)
        return "flagged", time.process_time() - start
    seconds, word = time.process_time() - start, outcome(posterior, result)
    error = math.nan if result.log_evidence is None else result.log_evidence - posterior.log_evidence
    std_error = math.nan if result.std_error is None else result.std_error
    searched = "unknown" if result.searched_volume is None else f"{result.searched_volume:.1e}"
    line = f"{case}  {error:+.3f} ± {std_error:.3f}  {result.method:10} searched {searched}  {seconds:5.1f} s  {word}"
    if word == "flagged":
        line += f" ({result.verdict}): {'; '.join(result.warnings)}"
    elif word != "right":
        modes = (f"{share:.2f} in {posterior.basin_share(k):.0e}" for k, share in enumerate(posterior.shares))
        line += f" (masses in basins: {', '.join(modes)})"
    print(line, flush=True)
    return word, seconds


def summary(title: str, runs: Sequence[tuple[str, float]]) -> str:
    counts, median = Counter(word for word, _ in runs), np.median([seconds for _, seconds in runs])
    listed = ", ".join(f"{counts[word]} {word} ({counts[word] / len(runs):.1%})" for word in OUTCOMES)
    return f"{title}, of {len(runs)}: {listed}; median {median:.1f} s"


def main(argv: Sequence[str] | None = None) -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many posteriors")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument(
        "--forms", nargs="+", choices=FORMS, default=FORMS[:2], help="seeds take them in turn"
    )
    arguments = parser.parse_args(argv)
    runs: dict[str, list[tuple[str, float]]] = {}
    with warnings.catch_warnings(action="ignore", category=stanlite.StanliteWarning):
        for seed in range(arguments.first, arguments.first + arguments.count):
            form = arguments.forms[seed % len(arguments.forms)]
            runs.setdefault(form, []).append(run(seed, form))
    for form, found in runs.items():
        print(summary(form, found))
    if runs.keys() >= {"mixture", "function"}:
        print(summary("mixture and function", runs["mixture"] + runs["function"]))
    return int(any(word == "WRONG" for found in runs.values() for word, _ in found))


if __name__ == "__main__":
    sys.exit(main())
