"""Programs with data and a known answer."""

import json
import math
import re
from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import stanlite
from benchmarks.evidence.latent_cases import LATENT, LATENT_MODELS

HARD = Path(__file__).parent / "hard"


class Case(NamedTuple):
    """Under an improper prior there is no `log_evidence`, and the log integral stands in for it."""

    name: str
    model: stanlite.Model
    log_evidence: float | None
    log_integral: float
    uncertainty: float = 0.0

    def error(self, result: Any) -> float:
        """Infinite if there is an evidence on only one side."""
        if (self.log_evidence is None) != (result.log_evidence is None):
            return math.inf
        if self.log_evidence is None:
            return float(result.log_integral - self.log_integral)
        return float(result.log_evidence - self.log_evidence)


def allowed_error(std_error: float, uncertainty: float = 0.0) -> float:
    """The largest error of a result that is right, where the truth has this `uncertainty` of its own."""
    return 0.002 + 4.5 * math.hypot(std_error, uncertainty)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        help="of folders with model.stan, data.json and truth.json, or benchmarks/evidence/latent "
        "(default: the hard models)",
    )
    parser.add_argument("--only", default="", metavar="PATTERN", help="a regular expression on names")


def cases_in(folder: Path | None, only: str = "") -> Iterator[Case]:
    if folder is None:
        for name, data, truth in _hard_models():
            if re.search(only, name):
                yield Case(name, stanlite.Model(HARD / f"{name}.stan", data), truth, truth)
        return
    if folder.resolve() == LATENT.resolve():
        yield from (latent_case(name) for name in LATENT_MODELS if re.search(only, name))
    for path in sorted(folder.glob("*/truth.json")):
        if re.search(only, path.parent.name):
            known = json.loads(path.read_text())
            model = stanlite.Model(path.with_name("model.stan"), path.with_name("data.json"))
            yield Case(
                path.parent.name, model, known["log_evidence"], known["log_integral"], known["uncertainty"]
            )


def latent_case(name: str, *sizes: int) -> Case:
    data, truth = LATENT_MODELS[name](*sizes)
    return Case(name, stanlite.Model(LATENT / f"{name}.stan", data), truth, truth)


def _hard_models() -> Iterator[tuple[str, dict[str, Any], float]]:
    random = np.random.default_rng(1)
    y = random.normal(0, 1.2, 9)
    v, step = np.linspace(-30, 30, 6001, retstep=True)
    marginal = stats.norm(0, np.sqrt(1 + np.exp(v))[:, None]).logpdf(y).sum(axis=1)
    yield (
        "funnel",
        {"N": 9, "y": y},
        special.logsumexp(marginal + stats.norm(0, 3).logpdf(v)) + math.log(step),
    )

    y = np.array([8.0, -6.0, 7.0, 9.0, -5.0])
    parts = [stats.norm(0, math.hypot(10, noise)).logpdf(y).sum() for noise in (0.3, 0.05)]
    yield "unequal_modes", {"N": 5, "y": y}, special.logsumexp(parts, b=[0.9, 0.1])

    y = np.array([0.4, -1.5, 3.0])
    yield "cauchy_tails", {"N": 3, "y": y}, stats.cauchy(0, 2).logpdf(y).sum()

    counts = random.poisson(random.gamma(2, size=1000))
    yield "many_rates", {"N": 1000, "y": counts}, stats.nbinom(2, 0.5).logpmf(counts).sum()

    X = random.normal(size=(100, 5))
    y = X @ [300.0, -20.0, 5.0, 0.0, 1000.0] + random.normal(size=100)
    precision = X.T @ X + 1e-10 * np.eye(5)
    mean = np.linalg.solve(precision, X.T @ y)
    joint = stats.norm(X @ mean).logpdf(y).sum() + stats.norm(0, 1e5).logpdf(mean).sum()
    yield (
        "wide_prior",
        {"N": 100, "K": 5, "X": X, "y": y},
        joint - np.linalg.slogdet(precision / math.tau)[1] / 2,
    )
