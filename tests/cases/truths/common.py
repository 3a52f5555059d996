"""The integrator and the command line that the chapters' modules share.

    python regression.py FOLDER [FOLDER ...]

FOLDER is a case, or a folder of cases. A module recomputes those it knows by name, and exits with 1 if a
result differs from the case's `truth.json`.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import optimize, special, stats

REAL, POSITIVE, UNIT = (None, None), (0, None), (0, 1)
HALF = np.log(0.5)
normal = stats.norm.logpdf


@dataclass
class Case:
    """`prior` and `likelihood` take one column of points for each coordinate, and give a column.

    A bound is None, a number, or a function of the list of earlier coordinates. The mass is a closed form.
    """

    bounds: list
    prior: Callable
    likelihood: Callable
    log_prior_mass: float

    def target(self, *x):
        return self.prior(*x) + self.likelihood(*x)


def total(terms):
    return np.sum(terms, axis=-1, keepdims=True)


def flat(*x):
    return np.zeros_like(x[0])


def binormal(a, b, var_a, var_b, cov):
    """The log density of a centred normal pair."""
    return normal(a, 0, np.sqrt(var_a)) + normal(b, a * cov / var_a, np.sqrt(var_b - cov**2 / var_a))


def constrain(bounds, u):
    """The columns of constrained values for the rows of `u`, and the log Jacobian."""
    x, jacobian = [], np.zeros((len(u), 1))
    for pair, v in zip(bounds, u.T[:, :, None], strict=True):
        low, high = (b(x) if callable(b) else b for b in pair)
        if low is None and high is None:
            x.append(v)
        elif low is None or high is None:
            x.append(high - np.exp(v) if low is None else low + np.exp(v))
            jacobian += v
        else:
            x.append(low + (high - low) * special.expit(v))
            jacobian += np.log(high - low) + special.log_expit(v) + special.log_expit(-v)
    return x, jacobian


def importance(log_density, dim, power=15, repeats=8, df=4):
    """The log integral over R^dim and its standard error: scrambled Sobol points under a fitted Student t."""
    rng = np.random.default_rng(1)

    def weigh(mean, cov, power):
        p = stats.qmc.Sobol(dim + 1, seed=rng).random_base2(power) + 2.0**-31
        z = special.ndtri(p[:, 1:]) / np.sqrt(stats.chi2.ppf(p[:, :1], df) / df)
        u = mean + z @ np.linalg.cholesky(cov).T
        # Far in the tails a density overflows to NaN or infinity, where its true value is negligible.
        values = np.nan_to_num(log_density(u), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        return u, values - stats.multivariate_t.logpdf(u, mean, cov, df=df).ravel()

    with np.errstate(all="ignore"):
        mean = optimize.minimize(lambda u: -log_density(u[None])[0], np.full(dim, 0.1), method="Powell").x
        cov = 0.3 * np.eye(dim)
        for exponent in (0.3, 0.6, 1, 1, 1):
            u, log_weights = weigh(mean, cov, 13)
            weights = special.softmax(exponent * log_weights)
            mean, cov = weights @ u, np.atleast_2d(np.cov(u.T, aweights=weights))
        sums = np.array([special.logsumexp(weigh(mean, cov, power)[1]) for _ in range(repeats)])
    value = special.logsumexp(sums) - np.log(repeats * 2**power)
    return float(value), float(sums.std(ddof=1) / np.sqrt(repeats))


def integrate(bounds, density, **options):
    def log_density(u):
        x, jacobian = constrain(bounds, u)
        return (density(*x) + jacobian)[:, 0]

    return importance(log_density, len(bounds), **options)


def load(folder):
    data = json.loads((folder / "data.json").read_text())
    return SimpleNamespace(**{k: np.array(v) if isinstance(v, list) else v for k, v in data.items()})


def truth(case):
    value, error = integrate(case.bounds, case.target)
    return {
        "log_integral": round(value, 6),
        "log_prior_mass": round(float(case.log_prior_mass), 6),
        "log_evidence": round(value - float(case.log_prior_mass), 6),
        "uncertainty": round(max(2 * error, 1e-5), 5),
    }


def main(cases):
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    by_name = {case.__name__: case for case in cases}
    folders = [
        path.parent for root in sys.argv[1:] for path in sorted(Path(root).resolve().rglob("data.json"))
    ]
    folders = [folder for folder in folders if folder.name in by_name]
    if not folders:
        sys.exit(f"Found none of {', '.join(by_name)}.")
    failed = False
    for folder in folders:
        found = truth(by_name[folder.name](load(folder)))
        stored = json.loads((folder / "truth.json").read_text())
        keys = ("log_integral", "log_prior_mass", "log_evidence")
        agrees = all(abs(found[key] - stored[key]) <= 4 * stored["uncertainty"] for key in keys)
        print(folder.name, json.dumps(found), "agrees" if agrees else "DIFFERS")
        failed |= not agrees
    sys.exit(int(failed))
