"""The embedded Laplace functions against CmdStan: `python -m tests.sweeps.laplace`.

Each call costs CmdStan's compiler minutes, and a program up to 4 GB, so data choose among the cases. Where a
built-in likelihood departs from the manual, the reference is CmdStan's `laplace_marginal` of the manual's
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

TOLERANCE, DRAWS = 1e-4, 4000  # At its default tolerance CmdStan stops short of the mode.
FAMILIES = ("poisson_log", "bernoulli_logit", "neg_binomial_2_log")
PRIOR = "1, smooth, (p[1], p[2])"

# `family` picks a likelihood by its place above, and `written` its form.
PROGRAM = """
functions {
  matrix smooth(real height, real length) {
    return add_diag(gp_exp_quad_cov({0.0, 0.7, 1.1, 2.5}, exp(height), exp(length)), 0.1);
  }
  real by_manual(vector theta, int family, array[] int y, array[] int g, vector m, real eta) {
    vector[size(y)] x = theta[g] + m[g];
    if (family == 1) return poisson_log_lpmf(y | x);
    if (family == 2) return bernoulli_logit_lpmf(y | x);
    return neg_binomial_2_log_lpmf(y | x, eta);
  }
}
data { int family, written, N; array[N] int y, g; }
parameters { vector[4] p; }
model {
  vector[4] m = p[3] * [1, 0.5, -1, 2]';
  p ~ std_normal();
  if (written) target += laplace_marginal(by_manual, (family, y, g, m, exp(p[4])), PRIOR);
  else if (family == 1) y ~ laplace_marginal_poisson_log(g, m, PRIOR);
  else if (family == 2) y ~ laplace_marginal_bernoulli_logit(g, m, PRIOR);
  // NEGATIVE_BINOMIAL
}
generated quantities {
  matrix[4, 3] t;
  {
    vector[4] m = [1, 0.5, -1, 2]';
    t[:, 1] = laplace_latent_rng(by_manual, (3, {3, 0, 7, 40, 1}, {1, 2, 2, 4, 1}, m, 2.5), 1, smooth, (0.3, -0.2));
    t[:, 2] = laplace_latent_poisson_log_rng({3, 0, 7, 40}, {2, 1, 4, 3}, m, 1, smooth, (0.3, -0.2));
    t[:, 3] = laplace_latent_tol_bernoulli_logit_rng({2, 0, 1, 5}, {3, 1, 4, 5}, m, 1, smooth, (0.3, -0.2),
      generate_laplace_options(4));
  }
}
""".replace("PRIOR", PRIOR)
DISPERSED = f"y ~ laplace_marginal_neg_binomial_2_log(g, rep_vector(exp(p[4]), 4), p, {PRIOR});"
CONTROLLED = """
functions {
  matrix lines(real height, real jitter) {
    matrix[4, 4] K;
    for (i in 1:4) for (j in 1:4) K[i, j] = height + 0.2 * i * j + jitter * (i == j);
    return K;
  }
  real written(vector theta, int kind, real a) {
    real lp = 0;
    for (i in 1:4) {
      if (kind == 1) lp += i * i * (theta[i] + a) - exp(theta[i] + a);
      if (kind == 2) lp -= 2.5 * log(4 + square(theta[i] + a - 4 * (i == 2)));
      if (kind == 3) lp += i * theta[i] - 9 * log(exp(theta[i]) + exp(a * theta[i % 2 ? i + 1 : i - 1]) + 1);
    }
    return lp;
  }
}
data { int kind, block, solver; real jitter, tolerance; }
parameters { vector[4] p; }
model {
  target += laplace_marginal_tol(written, (kind, p[1]), block, lines, (exp(p[2]), jitter),
    (rep_vector(0.1, 4), tolerance, 500, solver, 100, 1));
}
"""
KINDS = ("counts", "heavy tails", "coupled pairs")
LAYOUTS = {
    "one outcome each": ([3, 0, 7, 1], [2, 1, 4, 3]),
    "a repeated index": ([3, 2, 7, 1], [1, 1, 3, 4]),
    "more outcomes than groups": ([3, 0, 7, 4, 1, 2], [1, 2, 3, 4, 1, 2]),
}
POINTS = np.random.default_rng(1).uniform(-1, 1, (8, 4))


def data_of(family, y, g, written=0):
    y = [count % 2 for count in y] if family == "bernoulli_logit" else y
    return {"family": FAMILIES.index(family) + 1, "written": written, "N": len(y), "y": y, "g": g}


def gaps(path, data, ours):
    """The worst differences in the log density and in its gradient."""
    theirs = Executable(path, json.dumps(data)).log_densities(POINTS, jacobian=True)
    return np.abs(ours[0] - theirs.values).max(), np.abs(ours[1] - theirs.gradients).max()


def likelihoods_agree(path, code):
    agree = True
    for family in FAMILIES:
        for layout, (y, g) in LAYOUTS.items():
            data = data_of(family, y, g)
            try:
                ours = stanlite.Model(code=code, data=data).log_density_gradient(POINTS, propto=True)
            except stanlite.StanliteError as error:
                print(f"{family}, {layout}: refused: {error.problem}")
                agree &= "could hold indexes" in error.problem
                continue
            written = gaps(path, data | {"written": 1}, ours)
            line = "{}, {}: from the manual's likelihood {:.1e}, {:.1e}".format(family, layout, *written)
            if family != "neg_binomial_2_log":
                line += "; from CmdStan's built-in {:.1e}, {:.1e}".format(*gaps(path, data, ours))
            print(line)
            agree &= all(gap < TOLERANCE for gap in written)
    for y, trials in (([1, 0, 1, 1], [1, 1, 1, 1]), ([2, 0, 1, 5], [3, 1, 4, 5])):
        data = data_of("bernoulli_logit", y, trials) | {"y": y}
        found = gaps(
            path, data, stanlite.Model(code=code, data=data).log_density_gradient(POINTS, propto=True)
        )
        print("bernoulli_logit, trials {}: from CmdStan's built-in {:.1e}, {:.1e}".format(trials, *found))
        agree &= all(gap < TOLERANCE for gap in found)
    return agree


def controls_agree():
    path, agree = build(CONTROLLED), True
    for kind, name in enumerate(KINDS, 1):
        # CmdStan's solver 1 rejects heavy tails, even with a fallback.
        usual = {"solver": 3 if name == "heavy tails" else 1, "jitter": 0.3, "tolerance": 1e-14}
        for change in (
            {},
            {"solver": 2},
            {"solver": 3},
            {"block": 4},
            {"jitter": 0.0},
            {"tolerance": 1.5e-8},
        ):
            if name == "heavy tails" and "jitter" in change:
                continue  # CmdStan rejects these with a singular covariance.
            data = {"kind": kind, "block": 1 + (name == "coupled pairs"), **usual, **change}
            found = gaps(path, data, stanlite.Model(code=CONTROLLED, data=data).log_density_gradient(POINTS))
            print("{} {}: {:.1e}, {:.1e}".format(name, change, *found))
            agree &= all(gap < (1e-3 if "tolerance" in change else 1e-5) for gap in found)
    return agree


def draws_agree(path, code):
    data = data_of("neg_binomial_2_log", *LAYOUTS["one outcome each"])
    columns = Executable(path, json.dumps(data)).sample([f"num_samples={DRAWS}"], 1, None).columns
    theirs = np.array([[columns[f"t.{i}.{j}"] for j in (1, 2, 3)] for i in (1, 2, 3, 4)]).transpose(2, 0, 1)
    ours = stanlite.Model(code=code, data=data).constrain(np.zeros((DRAWS, 4)), include_derived=True)["t"]

    def moments(draws):
        centred = draws - draws.mean(0)
        return np.hstack([draws, (centred[:, :, None] * centred[:, None]).reshape(DRAWS, 16, 3)])

    ours, theirs = moments(ours), moments(theirs)
    errors = np.abs(ours.mean(0) - theirs.mean(0)) / np.sqrt((ours.var(0) + theirs.var(0)) / DRAWS)
    print(f"draws: means and covariances differ by at most {errors.max():.1f} standard errors")
    return errors.max() < 4


def report_negative_binomial():
    text = PROGRAM.partition("model {")[0] + f"model {{ {DISPERSED} }}"
    try:
        build(text)
        print("CmdStan builds its negative binomial")
    except InferenceError as error:
        print(f"the negative binomial: {error.problem}")


def main():
    warnings.simplefilter("ignore", stanlite.StanliteWarning)
    path = build(PROGRAM)
    code = PROGRAM.replace("// NEGATIVE_BINOMIAL", "else " + DISPERSED.replace(", p, ", ", m, "))
    verdicts = [controls_agree(), likelihoods_agree(path, code), draws_agree(path, code)]
    report_negative_binomial()
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
