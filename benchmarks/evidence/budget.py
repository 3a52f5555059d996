"""Whether `evidence` keeps to `max_seconds` on tall data, in many coordinates and with a stiff ODE.

    python -m benchmarks.evidence.budget [--only REGEX] [--budgets 3 10] [--method auto]

Each run is of a new `Model` whose code is already compiled, and may take 1.3 times its budget and a second more.
The exit status is 1 if any takes longer, or gives no estimate.
"""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, signal, special

import stanlite

ROWS, PREDICTORS, GROUPS, COORDINATES = 10**6, 8, 1000, 20_000
SLACK, GRACE = 1.3, 1.0
WARMING_SECONDS, WARMING_SHRINKAGE = 5.0, 20

Data = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Case:
    """A program, and a simulator of its data that takes a generator and `size`."""

    code: str
    simulate: Callable[[np.random.Generator, int], Data]
    size: int

    def model(self, shrinkage: int = 1) -> stanlite.Model:
        """A new model, with one part in `shrinkage` of the data."""
        data = self.simulate(np.random.default_rng(1), max(self.size // shrinkage, 4))
        return stanlite.Model(code=self.code, data=data)


def regression(family: str, rng: np.random.Generator, rows: int) -> Data:
    x, group = rng.normal(size=(rows, PREDICTORS)), rng.integers(GROUPS, size=rows)
    eta = 0.2 + x @ np.linspace(-0.4, 0.4, PREDICTORS)
    outcomes: dict[str, Callable[[], np.ndarray]] = {
        "logistic": lambda: rng.binomial(1, special.expit(eta)),
        "normal": lambda: rng.normal(eta, 1.5),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "grouped": lambda: rng.binomial(1, special.expit(eta + rng.normal(0, 0.5, GROUPS)[group])),
    }
    data = {"N": rows, "K": PREDICTORS, "X": x, "y": outcomes[family]()}
    return data | ({"J": GROUPS, "group": group + 1} if family == "grouped" else {})


def tall(family: str, likelihood: str, *, parameters: str = "", data: str = "") -> Case:
    outcome = "vector[N] y;" if family == "normal" else "array[N] int y;"
    code = f"""
    data {{ int N; int K; matrix[N, K] X; {outcome} {data} }}
    parameters {{ real a; vector[K] b; {parameters} }}
    model {{ a ~ normal(0, 2); b ~ normal(0, 1); {likelihood} }}"""
    return Case(code, partial(regression, family), ROWS)


def counts(rng: np.random.Generator, size: int) -> Data:
    return {"N": size, "y": rng.poisson(rng.gamma(2, 1, size))}


def noisy_effects(rng: np.random.Generator, size: int) -> Data:
    return {"N": size, "y": rng.normal(rng.normal(1, 2, size), 1)}


def sparse_effects(rng: np.random.Generator, size: int) -> Data:
    return {"N": size, "y": rng.normal(5 * rng.binomial(1, 0.02, size), 1)}


def autoregressive_counts(rng: np.random.Generator, size: int) -> Data:
    return {"N": size, "y": rng.poisson(np.exp(1 + signal.lfilter([1], [1, -0.8], rng.normal(0, 0.3, size))))}


def robertson(rng: np.random.Generator, size: int) -> Data:
    def rates(_: float, y: np.ndarray) -> list[float]:
        net, lost = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-net, net - lost, lost]

    times = np.geomspace(0.1, 40, size)
    path = integrate.solve_ivp(rates, (0, 40), [1, 0, 0], "BDF", times, rtol=1e-8, atol=1e-12).y.T
    return {"T": size, "ts": times, "y": path * np.exp(rng.normal(0, 0.05, path.shape))}


def stiff(solver: str) -> Case:
    code = f"""
    functions {{
      vector rates(real t, vector y, vector k) {{
        real net = k[1] * y[1] - k[3] * y[2] * y[3];
        real lost = k[2] * square(y[2]);
        return [-net, net - lost, lost]';
      }}
    }}
    data {{ int T; array[T] real ts; array[T] vector[3] y; }}
    parameters {{ vector<lower=0>[3] k; real<lower=0> sigma; }}
    model {{
      k ~ lognormal(log([0.04, 3e7, 1e4]'), 1);
      sigma ~ normal(0, 0.2);
      array[T] vector[3] path = {solver}(rates, [1, 0, 0]', 0, ts, k);
      for (t in 1:T) y[t] ~ lognormal(log(path[t]), sigma);
    }}"""
    return Case(code, robertson, 12)


def concentrations(rng: np.random.Generator, size: int) -> Data:
    times = np.array([0.5, 1, 2, 4, 6, 9, 12, 24])
    uptake, clearance, volume = (np.array([1.5, 3, 30]) * np.exp(rng.normal(0, 0.2, (size, 3)))).T[..., None]
    decay = clearance / volume
    level = 320 / volume * uptake / (uptake - decay) * (np.exp(-decay * times) - np.exp(-uptake * times))
    return {"J": size, "T": len(times), "ts": times, "y": level * np.exp(rng.normal(0, 0.1, level.shape))}


SKEWED = """
data { int N; array[N] int y; }
parameters { vector<lower=0>[N] rate; }
model { rate ~ weibull(1.5, 2); y ~ poisson(rate); }"""

HIERARCHICAL = """
data { int N; vector[N] y; }
parameters { real mu; real<lower=0> tau; vector[N] theta; }
model { mu ~ normal(0, 5); tau ~ normal(0, 3); theta ~ normal(mu, tau); y ~ student_t(5, theta, 1); }"""

HORSESHOE = """
data { int N; vector[N] y; }
parameters { real<lower=0> tau; vector<lower=0>[N] lambda; vector[N] z; }
model { tau ~ cauchy(0, 1); lambda ~ cauchy(0, 1); z ~ std_normal(); y ~ normal(tau * lambda .* z, 1); }"""

RECURSION = """
data { int N; array[N] int y; }
parameters { real mu; real<lower=-1, upper=1> phi; real<lower=0> sigma; vector[N] z; }
transformed parameters {
  vector[N] h;
  h[1] = sigma * z[1] / sqrt(1 - square(phi));
  for (t in 2:N) h[t] = phi * h[t - 1] + sigma * z[t];
}
model { mu ~ normal(0, 2); phi ~ uniform(-1, 1); sigma ~ normal(0, 1); z ~ std_normal(); y ~ poisson_log(mu + h); }"""

KINETICS = """
functions {
  vector rates(real t, vector y, vector p) { return [-p[1] * y[1], p[1] * y[1] - p[2] * y[2] / p[3]]'; }
}
data { int J; int T; array[T] real ts; array[J] vector[T] y; }
parameters { vector[3] mu; vector<lower=0>[3] omega; array[J] vector[3] z; real<lower=0> sigma; }
model {
  mu ~ normal(log([1.5, 3, 30]'), 0.5);
  omega ~ normal(0, 0.3);
  sigma ~ normal(0, 0.3);
  for (j in 1:J) {
    vector[3] p = exp(mu + omega .* z[j]);
    array[T] vector[2] amount = ode_rk45(rates, [320, 0]', 0, ts, p);
    z[j] ~ std_normal();
    y[j] ~ lognormal(log(to_vector(amount[, 2]) / p[3]), sigma);
  }
}"""

CASES = {
    "tall_logistic": tall("logistic", "y ~ bernoulli_logit(a + X * b);"),
    "tall_logistic_glm": tall("logistic", "y ~ bernoulli_logit_glm(X, a, b);"),
    "tall_logistic_loop": tall("logistic", "for (n in 1:N) y[n] ~ bernoulli_logit(a + X[n] * b);"),
    "tall_normal": tall(
        "normal", "sigma ~ exponential(1); y ~ normal(a + X * b, sigma);", parameters="real<lower=0> sigma;"
    ),
    "tall_poisson": tall("poisson", "y ~ poisson_log(a + X * b);"),
    "tall_grouped": tall(
        "grouped",
        "tau ~ normal(0, 1); u ~ normal(0, tau); y ~ bernoulli_logit(a + X * b + u[group]);",
        parameters="real<lower=0> tau; vector[J] u;",
        data="int J; array[N] int group;",
    ),
    "wide_skewed": Case(SKEWED, counts, COORDINATES),
    "wide_hierarchical": Case(HIERARCHICAL, noisy_effects, COORDINATES),
    "wide_horseshoe": Case(HORSESHOE, sparse_effects, COORDINATES // 2),
    "wide_recursion": Case(RECURSION, autoregressive_counts, COORDINATES),
    "ode_robertson_bdf": stiff("ode_bdf"),
    "ode_robertson_rk45": stiff("ode_rk45"),
    "ode_kinetics": Case(KINETICS, concentrations, 6),
}


def warm(case: Case, method: str) -> None:
    """Compile the program, and whatever else the method builds for it, on less data."""
    with suppress(stanlite.StanliteError):  # The timed run reports it.
        case.model(WARMING_SHRINKAGE).evidence(method, max_seconds=WARMING_SECONDS, threads=1)


def keeps_to(budget: float, name: str, method: str) -> bool:
    """Time one run and print its row. Returns whether it gave an estimate in the time allowed."""
    model, allowed = CASES[name].model(), SLACK * budget + GRACE
    started, has_estimate = time.perf_counter(), True
    try:
        result = model.evidence(method, max_seconds=budget, threads=1)
        error = "none" if result.std_error is None else f"{result.std_error:.2g}"
        outcome = f"{result.method:<12}{result.log_evidence:>16.3f}{error:>10}  {result.verdict}"
    except stanlite.StanliteError as failure:
        outcome, has_estimate = f"no estimate: {str(failure).splitlines()[0]}", False
    seconds = time.perf_counter() - started
    mark = "over" if seconds > allowed else ""
    print(f"{name:<20}{budget:>7g}{seconds:>8.1f}{allowed:>8.1f} {mark:<5}{outcome}", flush=True)
    return has_estimate and seconds <= allowed


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", default="", metavar="REGEX", help="run the cases whose names match")
    parser.add_argument("--budgets", type=float, nargs="+", default=[3.0, 10.0], metavar="SECONDS")
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()
    names = [name for name in CASES if re.search(arguments.only, name)]
    if not names:
        parser.error(f"no case matches; they are {', '.join(CASES)}")
    warnings.simplefilter("ignore")
    print(
        f"{'case':<20}{'budget':>7}{'wall':>8}{'allowed':>8}{'':<6}{'method':<12}{'value':>16}{'error':>10}  verdict"
    )
    kept = []
    for name in names:
        warm(CASES[name], arguments.method)
        kept += [keeps_to(budget, name, arguments.method) for budget in arguments.budgets]
    return 0 if all(kept) else 1


if __name__ == "__main__":
    sys.exit(main())
