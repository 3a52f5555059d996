"""What simulation-based calibration finds: of a posterior, and of Bayes factors."""

import math
from collections import Counter
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from stanlite.numerics.calibration_tests import Uniformity, frequency_p_value
from stanlite.numerics.columns import some_of_each
from stanlite.protocols import FloatArray
from stanlite.results.base import Result
from stanlite.results.provenance import Provenance
from stanlite.results.summary_tables import MOST_ROWS
from stanlite.results.tables import Table

_MOST_FAILED = 0.05  # Of the replicates, in a calibration that passes.
_EDGES = (0.0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class _Calibration(Result):
    replicates: int
    level: float
    failures: dict[str, str]
    provenance: Provenance
    doubts: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def p_value(self) -> float:
        raise NotImplementedError

    @property
    def seed(self) -> int | None:
        """The one that gives these replicates again."""
        return self.provenance.seed

    @property
    def passed(self) -> bool:
        """Whether `p_value` is above `level`, with no more than 5% of the replicates failed."""
        return self.p_value > self.level and len(self.failures) <= _MOST_FAILED * self.replicates

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the result, with the failed replicates first."""
        if not self.failures:
            return self.doubts
        cause, count = Counter(self.failures.values()).most_common(1)[0]
        number = next(number for number, each in self.failures.items() if each == cause)
        failed = f"{len(self.failures)} of {self.replicates} replicates failed, and are left out of the tests"
        return (f"{failed}; {count}, such as number {number}, with: {cause}", *self.doubts)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._verdict}>"

    @property
    def _verdict(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        if not self.passed and self.p_value > self.level:
            verdict += ", as too many replicates gave no result"
        test = f"p = {self.p_value:.2g} for all the tests together, at a level of {self.level:g}"
        return f"{verdict}: {test}; {self.replicates} replicates, seed {self.seed}"

    def _common(self) -> dict[str, Any]:
        names = ("passed", "p_value", "level", "replicates", "seed", "failures")
        return {name: getattr(self, name) for name in names} | {
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorCalibration(_Calibration):
    """`ranks` has, for each scalar and the log likelihood, the rank of its true value among `draws` from the posterior.

    There is one for each of the `replicates` but those in `failures`, which has each one's number and cause.
    """

    _saved_as: ClassVar[str] = "posterior_calibration"

    ranks: dict[str, Any]
    draws: int

    @cached_property
    def _test(self) -> Uniformity:
        return Uniformity(self.replicates - len(self.failures), self.draws)

    @cached_property
    def p_values(self) -> dict[str, float]:
        """Of the test that each quantity's ranks are uniform."""
        return {name: self._test.p_value(ranks) for name, ranks in self.ranks.items()}

    @property
    def p_value(self) -> float:
        """The least of `p_values`, times their number."""
        return min(min(self.p_values.values()) * len(self.ranks), 1.0)

    def to_dict(self) -> dict[str, Any]:
        """Its figures as plain values, which JSON can hold."""
        ranks = {name: each.tolist() for name, each in self.ranks.items()}
        return self._common() | {"draws": self.draws, "p_values": self.p_values, "ranks": ranks}

    def _worst_first(self, most: int) -> list[str]:
        """Those that fail, and then some of each variable."""
        failing = [name for name, p in self.p_values.items() if p * len(self.ranks) <= self.level]
        chosen = list(
            dict.fromkeys([*sorted(failing, key=self.p_values.__getitem__), *some_of_each(self.ranks, most)])
        )
        return [name for name in self.ranks if name in chosen[:most]]

    def _table(self) -> Table:
        rows = []
        for name in self._worst_first(MOST_ROWS):
            shares, p = (self.ranks[name] + 0.5) / (self.draws + 1), self.p_values[name]
            covered = [f"{(np.abs(shares - 0.5) < width / 2).mean():.1%}" for width in (0.5, 0.9)]
            is_uniform = "yes" if p * len(self.ranks) > self.level else "NO"
            rows.append([name, f"{shares.mean():.3f}", *covered, f"{p:.2g}", is_uniform])
        more = [f"{len(self.ranks) - len(rows):,} more in `p_values`"] * (len(self.ranks) > len(rows))
        header = ["", "mean rank", "in 50%", "in 90%", "p", "uniform"]
        return Table(rows, header, [*more, self._verdict], self.notes, self.warnings, True)


@dataclass(frozen=True, slots=True)
class Share:
    """A share of the replicates, with its standard error."""

    value: float
    std_error: float


@dataclass(frozen=True, slots=True)
class Reliability:
    """The `count` replicates in which `model` has a probability from `low` to `high`.

    `probability` is its mean there, `frequency` how often the model was the true one, and `p_value` tests them.
    """

    model: str
    low: float
    high: float
    count: int
    probability: float
    frequency: float
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class BayesFactorCalibration(_Calibration):
    """`log_evidence` has a row for each replicate that is not in `failures`, and a column for each of the `models`.

    `true_model` has the column of the one that simulated it, which was drawn with equal probabilities.
    """

    _saved_as: ClassVar[str] = "bayes_factor_calibration"

    models: tuple[str, ...]
    true_model: Any
    log_evidence: FloatArray
    threshold: float

    @cached_property
    def probabilities(self) -> FloatArray:
        """The models' posterior probabilities, laid out as `log_evidence` is."""
        return np.asarray(special.softmax(self.log_evidence, 1))

    @cached_property
    def reliability(self) -> tuple[Reliability, ...]:
        """For each model, all the replicates and then each bin of them. Of two models, the second says it all."""
        found = []
        for k in range(len(self.models) == 2, len(self.models)):
            chances, is_true = self.probabilities[:, k], self.true_model == k
            bins = np.digitize(chances, _EDGES[1:-1])
            sets = [(0.0, 1.0, bins >= 0)]
            sets += [(_EDGES[j], _EDGES[j + 1], bins == j) for j in np.unique(bins)]
            for low, high, own in sets:
                p = frequency_p_value(chances[own], int(is_true[own].sum()))
                means = float(chances[own].mean()), float(is_true[own].mean())
                found.append(Reliability(self.models[k], low, high, int(own.sum()), *means, p))
        return tuple(found)

    @property
    def p_value(self) -> float:
        """The least in `reliability`, times their number."""
        return min(min(each.p_value for each in self.reliability) * len(self.reliability), 1.0)

    @property
    def mean_probability(self) -> dict[str, Share]:
        """Each model's mean posterior probability, which should be its prior one."""
        count = len(self.probabilities)
        return {
            name: Share(float(each.mean()), float(each.std() / math.sqrt(max(count - 1, 1))))
            for name, each in zip(self.models, self.probabilities.T, strict=True)
        }

    @property
    def design(self) -> dict[str, dict[str, Share]]:
        """`design[a][b]` is how often, if `a` is true, `b` has a Bayes factor above `threshold` over each rival."""
        ordered = np.sort(self.log_evidence, 1)
        winner = np.where(
            ordered[:, -1] - ordered[:, -2] > math.log(self.threshold), self.log_evidence.argmax(1), -1
        )
        return {
            true: {name: _share(winner[self.true_model == j] == k) for k, name in enumerate(self.models)}
            for j, true in enumerate(self.models)
        }

    def to_dict(self) -> dict[str, Any]:
        """Its figures as plain values, which JSON can hold."""
        return self._common() | {
            "models": list(self.models),
            "threshold": self.threshold,
            "design": {
                true: {name: asdict(x) for name, x in row.items()} for true, row in self.design.items()
            },
            "mean_probability": {name: asdict(each) for name, each in self.mean_probability.items()},
            "reliability": list(map(asdict, self.reliability)),
            "true_model": self.true_model.tolist(),
            "log_evidence": self.log_evidence.tolist(),
        }

    def _table(self) -> Table:
        rows = []
        for k, (true, shares) in enumerate(self.design.items()):
            count = int((self.true_model == k).sum())
            rows.append([true, str(count), *(_with_interval(each.value, count) for each in shares.values())])
        header = [
            "true model",
            "replicates",
            *(f"BF > {self.threshold:g} for {name}" for name in self.models),
        ]
        means = ", ".join(
            f"{name} {each.value:.3f} ± {each.std_error:.3f}" for name, each in self.mean_probability.items()
        )
        captions = [
            "shares of each row's replicates, with exact 95% intervals",
            f"mean posterior probability over all {len(self.true_model)} replicates, which should be "
            f"{1 / len(self.models):.3f}: {means}",
        ]
        bins = [
            [
                f"{each.model}: {each.low:g} to {each.high:g}",
                str(each.count),
                f"{each.probability:.3f}",
                f"{each.frequency:.3f}",
                f"{each.p_value:.2g}",
                "yes" if each.p_value * len(self.reliability) > self.level else "NO",
            ]
            for each in self.reliability
        ]
        below = Table(
            bins,
            ["posterior probability", "replicates", "mean", "true", "p", "agree"],
            [self._verdict],
            self.notes,
            self.warnings,
            True,
        )
        return Table(rows, header, captions, numeric=True, below=below)


def _with_interval(share: float, count: int) -> str:
    """Clopper and Pearson's, since a standard error misleads near 0 and 1."""
    if not count:
        return "-"
    times = round(share * count)
    low = special.betaincinv(times, count - times + 1, 0.025) if times else 0.0
    high = special.betaincinv(times + 1, count - times, 0.975) if times < count else 1.0
    return f"{share:.1%} ({low:.1%} to {high:.1%})"


def _share(happened: Any) -> Share:
    """The error is Agresti and Coull's, which is not zero where nothing or everything happened."""
    count, padded = len(happened), (happened.sum() + 2) / (len(happened) + 4)
    return Share(
        float(happened.mean()) if count else math.nan, math.sqrt(padded * (1 - padded) / (count + 4))
    )
