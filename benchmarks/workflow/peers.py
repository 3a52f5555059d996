"""Beside R's BayesFactor and bayestestR: `python -m benchmarks.workflow.peers [--rscript PATH] [--seeds 20]`.

R needs those two, logspline and jsonlite, which conda-forge has.
"""

import argparse
import json
import math
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import stanlite

# BayesFactor's default priors, with Jeffreys' on the mean and the variance.
T_TEST = """
data { int N; vector[N] y; }
parameters { real mu; real<lower=0> sigma; }
model { target += -log(sigma); mu ~ cauchy(0, sqrt(0.5) * sigma); y ~ normal(mu, sigma); }
"""
REGRESSION = """
data { int N; int K; matrix[N, K] X; vector[N] y; }
parameters { real mu; vector[K] b; real<lower=0> sigma; real<lower=0> g; }
model {
  target += -log(sigma);
  g ~ inv_gamma(0.5, 0.5 * N / 8);
  b ~ multi_normal_prec(zeros_vector(K), crossprod(X) / (g * square(sigma)));
  y ~ normal(mu + X * b, sigma);
}
"""
ANOVA = """
data { int N; int J; array[N] int group; vector[N] y; }
parameters { real mu; sum_to_zero_vector[J] z; real<lower=0> sigma; real<lower=0> g; }
model {
  target += -log(sigma);
  g ~ inv_gamma(0.5, 0.5 / 4);
  z ~ std_normal();
  y ~ normal(mu + sigma * sqrt(g) * z[group], sigma);
}
"""
_MEAN = "data { int N; vector[N] y; } parameters { real mu; } model { mu ~ normal(0, 1); y ~ normal(mu, 1); }"
_ROWS = 50


def studies() -> dict[str, dict[str, Any]]:
    random = np.random.default_rng(3)
    X, group = random.standard_normal((60, 3)), np.arange(48) % 4 + 1
    return {
        "t": {"y": 0.5 + random.standard_normal(25)},
        "regression": {"X": X - X.mean(0), "y": 2 + X @ [0.4, 0, -0.3] + random.standard_normal(60)},
        "anova": {
            "group": group,
            "J": 4,
            "y": 5 + np.array([0, 0.2, 0.9, -0.3])[group - 1] + random.standard_normal(48),
        },
    }


def our_factors(data: dict[str, dict[str, Any]]) -> dict[str, tuple[float, float]]:
    """Each log Bayes factor over the null, with its standard error."""
    t = stanlite.Model(code=T_TEST, data=data["t"])
    nulls = {
        "t test": t.hypothesis("mu == 0"),
        "t test, one-sided": t.hypothesis("mu > 0").model.hypothesis("mu == 0"),
        "regression": stanlite.Model(code=REGRESSION, data=data["regression"]).hypothesis("b == 0"),
        "anova": stanlite.Model(code=ANOVA, data=data["anova"]).hypothesis("z == 0"),
    }
    if not all(each.reliable for each in nulls.values()):
        raise SystemExit("a result is not reliable")
    return {name: (-each.log_bayes_factor, each.std_error) for name, each in nulls.items()}


def our_effect(distance: float, seeds: int) -> dict[str, Any]:
    """A mean so many posterior standard deviations from zero. Each run is from the text, with a warm compile cache."""
    sd, noise = (_ROWS + 1) ** -0.5, np.random.default_rng(0).standard_normal(_ROWS)
    data, values, times = {"y": noise - noise.mean() + distance / sd / _ROWS}, [], []
    for seed in range(seeds):
        began = time.perf_counter()
        values.append(stanlite.Model(code=_MEAN, data=data).hypothesis("mu == 0", seed=seed).log_bayes_factor)
        times.append(time.perf_counter() - began)
    exact = stats.norm.logpdf(0, distance * sd, sd) - stats.norm.logpdf(0)
    return {"mean": distance * sd, "sd": sd, "seconds": np.median(times), "values": values, "exact": exact}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--seeds", type=int, default=20)
    arguments, data = parser.parse_args(), studies()
    effects = {
        name: our_effect(distance, arguments.seeds) for name, distance in (("weak", 1.0), ("strong", 6.0))
    }
    with tempfile.TemporaryDirectory() as folder:
        given = Path(folder, "given.json")
        given.write_text(
            json.dumps(data | {"effects": effects, "seeds": arguments.seeds}, default=np.ndarray.tolist)
        )
        command = [arguments.rscript, str(Path(__file__).with_suffix(".R")), str(given)]
        theirs = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print("test               stanlite           BayesFactor         z")
    for name, (value, error) in our_factors(data).items():
        other, own = theirs[name]["log_bayes_factor"], theirs[name]["error"]
        own = own if isinstance(own, float | int) else 0.0
        print(
            f"{name:19}{value:.4f} ± {error:.4f}    {other:.4f} ± "
            f"{own:<9.1g}{(value - other) / math.hypot(error, own):5.1f}"
        )
    print("effect  our seconds  RMS error  its seconds    draws  RMS error  ratio")
    for name, ours in effects.items():
        other = theirs["savage_dickey"][name]
        a, b = (
            np.sqrt(np.mean(np.square(np.array(each["values"], float) - ours["exact"])))
            for each in (ours, other)
        )
        print(
            f"{name:8}{ours['seconds']:11.2f}{a:11.2g}{other['seconds']:13.2f}{other['draws']:9}{b:11.2g}{a / b:7.1g}"
        )


if __name__ == "__main__":
    main()
