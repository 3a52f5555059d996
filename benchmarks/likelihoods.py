"""The gradient of each common likelihood, beside stanli: `python benchmarks/likelihoods.py [PATTERN]`.

Every observation has its own continuous covariates, so none can be grouped. Times are the least of several
rounds of CPU time, less the cost of a call to a trivial model.
"""

import argparse
import re
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import stanli

import stanlite

N, K = 1000, 4
ETA = "a + b * x"
COVARIANCE = "add_diag(w * w', s)"
LIKELIHOODS = {
    "bernoulli_logit": f"flag ~ bernoulli_logit({ETA});",
    "bernoulli, Phi": f"flag ~ bernoulli(Phi({ETA}));",
    "normal_lcdf": f"target += normal_lcdf(y | {ETA}, s);",
    "binomial_logit": f"count ~ binomial_logit(trials, {ETA});",
    "binomial": f"count ~ binomial(trials, inv_logit({ETA}));",
    "beta_binomial": f"count ~ beta_binomial(trials, s * inv_logit({ETA}), s * (1 - inv_logit({ETA})));",
    "poisson_log": f"count ~ poisson_log({ETA});",
    "poisson": f"count ~ poisson(exp({ETA}));",
    "neg_binomial_2": f"count ~ neg_binomial_2(exp({ETA}), s);",
    "neg_binomial_2_log": f"count ~ neg_binomial_2_log({ETA}, s);",
    "student_t": f"y ~ student_t(3 + s, {ETA}, s);",
    "skew_normal": f"y ~ skew_normal({ETA}, s, b);",
    "gamma": f"y ~ gamma(s, s * exp(-({ETA})));",
    "beta": f"y ~ beta(s * inv_logit({ETA}), s * (1 - inv_logit({ETA})));",
    "lognormal": f"y ~ lognormal({ETA}, s);",
    "weibull": f"y ~ weibull(s, exp({ETA}));",
    "ordered_logistic": "grade ~ ordered_logistic(b * x, c);",
    "ordered_probit": "grade ~ ordered_probit(b * x, c);",
    "categorical_logit": "for (n in 1:N) grade[n] ~ categorical_logit(w * x[n]);",
    "multi_normal": f"Y ~ multi_normal(M, {COVARIANCE});",
    "multi_normal_cholesky": f"Y ~ multi_normal_cholesky(M, cholesky_decompose({COVARIANCE}));",
    "normal_id_glm": "y ~ normal_id_glm(X, a, w, s);",
    "bernoulli_logit_glm": "flag ~ bernoulli_logit_glm(X, a, w);",
    "binomial_logit_glm": "count ~ binomial_logit_glm(trials, X, a, w);",
    "poisson_log_glm": "count ~ poisson_log_glm(X, a, w);",
    "neg_binomial_2_log_glm": "count ~ neg_binomial_2_log_glm(X, a, w, s);",
    "ordered_logistic_glm": "grade ~ ordered_logistic_glm(X, w, c);",
    "categorical_logit_glm": "grade ~ categorical_logit_glm(X, w, B);",
}
DECLARATIONS = """
data {
  int N, K;
  vector[N] x, y;
  matrix[N, K] X;
  array[N] vector[K] Y, M;
  array[N] int flag, count, trials, grade;
}
parameters { real a, b; real<lower=0> s; vector[K] w; ordered[K - 1] c; matrix[K, K] B; }
"""


def simulate() -> dict[str, Any]:
    rng = np.random.default_rng(1)
    shapes = {"x": (N,), "X": (N, K), "Y": (N, K), "M": (N, K)}
    ranges = {"flag": (0, 2), "count": (0, 20), "trials": (20, 40), "grade": (1, K + 1)}
    data = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    data |= {name: rng.integers(*ends, size=N) for name, ends in ranges.items()}
    return {"N": N, "K": K, "y": rng.uniform(size=N), **data}


def microseconds(call: Callable[[], object], repeats: int = 30) -> float:
    rounds = []
    for _ in range(7):
        start = time.process_time()
        for _ in range(repeats):
            call()
        rounds.append(time.process_time() - start)
    return 1e6 * min(rounds) / repeats


def measure(statement: str) -> np.ndarray:
    code, data = f"{DECLARATIONS} model {{ {statement} }}", simulate()
    ours, theirs = stanlite.Model(code=code, data=data), stanli.Model(stan_code=code, data=data)
    point = np.random.default_rng(2).uniform(-0.7, 0.7, ours.dim)
    calls = (lambda: ours.log_density_gradient(point, propto=True), lambda: theirs.log_prob_grad(point))
    np.testing.assert_allclose(*(call()[1] for call in calls), rtol=1e-4, atol=1e-8)
    return np.array([microseconds(call) for call in calls])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression that chooses rows")
    pattern, overhead = parser.parse_args().pattern, measure("")
    print(f"{'likelihood':24} {'stanlite µs':>12} {'stanli µs':>10} {'ratio':>6}")
    for name, statement in LIKELIHOODS.items():
        if re.search(pattern, name):
            ours, theirs = measure(statement) - overhead
            ratio = f"{theirs / ours:6.1f}" if ours > 0.5 else "     -"  # Lost in the cost of a call.
            print(f"{name:24} {ours:12.1f} {theirs:10.1f} {ratio}", flush=True)


if __name__ == "__main__":
    main()
