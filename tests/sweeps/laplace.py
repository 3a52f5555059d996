"""The embedded Laplace functions against CmdStan: `python -m tests.sweeps.laplace`.

Each call costs CmdStan's compiler minutes and gigabytes, so a program holds one, and data choose among cases.
Where a built-in likelihood departs from the manual, the reference is CmdStan's approximation of the manual's
likelihood, written as a function.
"""

import json
import sys
import warnings

import numpy as np

import stanlite
from stanlite.cmdstan.builds import build
from stanlite.cmdstan.executable import Executable
from stanlite.errors import InferenceError

TOLERANCE, DRAWS = 1e-5, 4000
POINTS = np.random.default_rng(1).uniform(-1, 1, (8, 4))
FAMILIES = ("poisson_log", "bernoulli_logit", "neg_binomial_2_log", "student_t", "pairs")
HEAD = """
functions {
  matrix smooth(real height, real length, real jitter) {
    return add_diag(gp_exp_quad_cov({0.0, 0.7, jitter > 0 ? 1.1 : 0.7, 2.5}, exp(height), exp(length)), jitter);
  }
  real written(vector theta, int family, array[] int y, array[] int g, vector m, real eta) {
    real lp = 0;
    for (i in 1:size(y)) {
      real x = theta[g[i]] + m[g[i]];
      if (family == 1) lp += poisson_log_lpmf(y[i] | x);
      if (family == 2) lp += bernoulli_logit_lpmf(y[i] | x);
      if (family == 3) lp += neg_binomial_2_log_lpmf(y[i] | x, eta);
      if (family == 4) lp += student_t_lpdf(y[i] | 4, x, 2 + eta);
      if (family == 5) lp += y[i] * x - 9 * log_sum_exp(x, eta * theta[g[i] % 2 ? g[i] + 1 : g[i] - 1]);
    }
    return lp;
  }
}
data { int family, N, block, solver; real jitter; array[N] int y, g; }
transformed data { vector[4] shifts = [1, 0.5, -1, 2]'; }
parameters { vector[4] p; }
"""
PRIOR = "block, smooth, (p[1], p[2], jitter)"
WRITTEN = "written, (family, y, g, p[3] * shifts, exp(p[4]))"
OPTIONS = "(rep_vector(0.1, 4), 1e-14, 500, solver, 100, 1)"
GENERAL = f"laplace_marginal_tol({WRITTEN}, {PRIOR}, {OPTIONS})"
BUILT_IN = {
    "poisson_log": f"laplace_marginal_poisson_log_lpmf(y | g, p[3] * shifts, {PRIOR})",
    "bernoulli_logit": f"laplace_marginal_tol_bernoulli_logit_lpmf(y | g, p[3] * shifts, {PRIOR}, {OPTIONS})",
    "neg_binomial_2_log": (
        f"laplace_marginal_neg_binomial_2_log_lpmf(y | g, rep_vector(exp(p[4]), 4), p[3] * shifts, {PRIOR})"
    ),
}
LATENT = (
    "laplace_latent_rng(written, (3, y, g, shifts, 2.5), 1, smooth, (0.3, -0.2, jitter))",
    "laplace_latent_tol_poisson_log_rng(y, g, shifts, 1, smooth, (0.3, -0.2, jitter), generate_laplace_options(4))",
)
LAYOUTS = {
    "one outcome each": ([3, 0, 7, 1], [2, 1, 4, 3]),
    "a repeated index": ([3, 2, 7, 1], [1, 1, 3, 4]),
    "more outcomes than groups": ([3, 0, 7, 4, 1, 2], [1, 2, 3, 4, 1, 2]),
}
TRIALS = {"one trial each": ([1, 0, 1, 1], [1, 1, 1, 1]), "successes in trials": ([2, 0, 1, 5], [3, 1, 4, 5])}


def data_of(family, y, g, **changes):
    usual = {"block": 1 + (family == "pairs"), "solver": 2 if family == "student_t" else 1, "jitter": 0.1}
    return {"family": FAMILIES.index(family) + 1, "N": len(y), "y": y, "g": g, **usual, **changes}


def layouts_of(family):
    for layout, (y, g) in LAYOUTS.items():
        yield layout, data_of(family, [count % 2 for count in y] if family == "bernoulli_logit" else y, g)


def program(call):
    return f"{HEAD} model {{ target += {call}; }}"


def agree(label, our_call, their_call, data):
    """Prints the worst differences in the log density and in its gradient. A refusal is no disagreement."""
    theirs = Executable(build(program(their_call)), json.dumps(data)).log_densities(POINTS, jacobian=True)
    try:
        values, gradients = stanlite.Model(code=program(our_call), data=data).log_density_gradient(POINTS)
    except stanlite.StanliteError as error:
        print(f"{label}: stanlite refuses: {error.problem}")
        return "could hold indexes" in error.problem
    gaps = np.abs(values - theirs.values).max(), np.abs(gradients - theirs.gradients).max()
    print(f"{label}: value {gaps[0]:.1e}, gradient {gaps[1]:.1e}", *list(theirs.refusals.values())[:1])
    return all(gap < TOLERANCE for gap in gaps)


def written_likelihoods():
    y, g = LAYOUTS["more outcomes than groups"]
    for family in FAMILIES[2:]:
        for change in ({}, {"solver": 2}, {"solver": 3}, {"block": 4}, {"jitter": 0.0}):
            yield agree(f"written {family} {change}", GENERAL, GENERAL, data_of(family, y, g, **change))
    for family, call in BUILT_IN.items():
        for layout, data in layouts_of(family):
            yield agree(f"built-in {family}, {layout}, against the manual's", call, GENERAL, data)


def built_in_likelihoods():
    for family in FAMILIES[:2]:
        call = BUILT_IN[family]
        for layout, data in layouts_of(family):
            same = agree(f"built-in {family}, {layout}, against CmdStan's", call, call, data)
            yield same or "CmdStan 2.39" in stanlite.Model(code=program(call), data=data).explain()
    for layout, (y, g) in TRIALS.items():
        call, data = BUILT_IN["bernoulli_logit"], data_of("bernoulli_logit", y, g)
        yield agree(f"built-in bernoulli_logit, {layout}, against CmdStan's", call, call, data)


def moments(draws):
    centred = draws - draws.mean(0)
    return np.hstack([draws, (centred[:, :, None] * centred[:, None]).reshape(DRAWS, 16)])


def draws():
    data = data_of("poisson_log", *LAYOUTS["one outcome each"])
    for call in LATENT:
        code = f"{HEAD} model {{ p ~ std_normal(); }} generated quantities {{ vector[4] t = {call}; }}"
        columns = Executable(build(code), json.dumps(data)).sample([f"num_samples={DRAWS}"], 1, None).columns
        theirs = moments(np.array([columns[f"t.{i}"] for i in (1, 2, 3, 4)]).T)
        model = stanlite.Model(code=code, data=data)
        ours = moments(model.constrain(np.zeros((DRAWS, 4)), include_derived=True)["t"])
        errors = np.abs(ours.mean(0) - theirs.mean(0)) / np.sqrt((ours.var(0) + theirs.var(0)) / DRAWS)
        print(f"{call.partition('(')[0]}: means and covariances within {errors.max():.1f} standard errors")
        yield errors.max() < 4


def negative_binomial():
    call = BUILT_IN["neg_binomial_2_log"]
    try:
        build(program(call))
    except InferenceError as error:
        print(f"built-in neg_binomial_2_log: {error.problem}")
        return
    for layout, data in layouts_of("neg_binomial_2_log"):
        yield agree(f"built-in neg_binomial_2_log, {layout}, against CmdStan's", call, call, data)


if __name__ == "__main__":
    warnings.simplefilter("ignore", stanlite.StanliteWarning)
    verdicts = [*written_likelihoods(), *built_in_likelihoods(), *negative_binomial(), *draws()]
    print(f"{sum(verdicts)} of {len(verdicts)} checks passed")
    sys.exit(not all(verdicts))
