"""What a call from Python costs, once it has been made often: for one point, and for each row of a batch.

Each time is also given over that of `log_density` and, where stanli is installed and has the call, over stanli's.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import stanlite

CODE = """
functions {
  real softplus(real x) { return log1p_exp(x); }
  vector shifted(real x, vector v) { return v + x; }
}
data { int J; vector[J] y; vector<lower=0>[J] sigma; }
parameters { real mu; real<lower=0> tau; vector[J] z; }
transformed parameters { vector[J] theta = mu + tau * z; }
model { mu ~ normal(0, 5); tau ~ cauchy(0, 5); z ~ std_normal(); y ~ normal(theta, sigma); }
generated quantities { real next = normal_rng(mu, tau); }
"""
DATA = {"J": 8, "y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}
ROWS = 4000
_TURNS, _TURN_SECONDS, _WARM_CALLS = 7, 0.02, 30

Calls = dict[str, Callable[[], Any]]


def our_calls(model: stanlite.Model, lib: Any, u: Any) -> Calls:
    values = model.constrain(u)
    x, v = values["mu"], values["z"]
    return {
        "log_density": lambda: model.log_density(u),
        "log_density_gradient": lambda: model.log_density_gradient(u),
        "constrain": lambda: model.constrain(u),
        "constrain, with derived": lambda: model.constrain(u, include_derived=True),
        "unconstrain": lambda: model.unconstrain(values),
        "log_prior": lambda: model.log_prior(values),
        "log_likelihood": lambda: model.log_likelihood(values),
        "function of a real": lambda: lib.softplus(x),
        "function of a vector": lambda: lib.shifted(x, v),
    }


def stanli_calls(u: Any, values: dict[str, Any]) -> Calls:
    try:
        import stanli
    except ImportError:
        return {}
    model = stanli.Model(stan_code=CODE, data=DATA, fast_math=True)
    softplus, shifted = (stanli.Function(name, stan_code=CODE) for name in ("softplus", "shifted"))
    x, v = values["mu"], values["z"]
    return {
        "log_density_gradient": lambda: model.log_prob_grad(u),
        "unconstrain": lambda: model.unconstrain(values),
        "function of a real": lambda: softplus(x=x),
        "function of a vector": lambda: shifted(x=x, v=v),
    }


def seconds_a_call(call: Callable[[], Any]) -> float:
    """CPU time on all threads, and the least of several turns."""

    def turn(count: int) -> float:
        began = time.process_time()
        for _ in range(count):
            call()
        return (time.process_time() - began) / count

    turn(_WARM_CALLS)
    count = max(1, round(_TURN_SECONDS / turn(_WARM_CALLS)))
    return min(turn(count) for _ in range(_TURNS))


def main() -> None:
    model, lib = stanlite.Model(code=CODE, data=DATA), stanlite.functions(CODE)
    points = np.random.default_rng(1).normal(size=(ROWS, model.dim))
    found = our_calls(model, lib, points[0]), our_calls(model, lib, points)
    singles, batches, theirs = (
        {name: seconds_a_call(call) for name, call in calls.items()}
        for calls in (*found, stanli_calls(points[0], model.constrain(points[0])))
    )
    print(f"| call | one | ÷ log_density | ÷ stanli | a row of {ROWS:,} | ÷ log_density's | ÷ stanli's one |")
    print("| --- " * 7 + "|")
    for name in singles:
        cells = [name]
        for seconds, rows in ((singles, 1), (batches, ROWS)):
            cells += [f"{seconds[name] / rows * 1e6:.3g} µs", f"{seconds[name] / seconds['log_density']:.2g}"]
            cells.append(f"{seconds[name] / rows / theirs[name]:.2g}" if name in theirs else "")
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
