"""The pointwise log likelihood of each program in posteriordb, against the program's own density.

POSTERIORDB_DIR=... python -m tests.sweeps.pointwise [PROGRAM ...]

Each program's points must add up to its likelihood, and equal its `log_lik` if it has one. Where a data variable has a
point for each value, one of those is also found without taking anything apart: a point is the whole density,
divided by its sum or integral over that one value.
"""

import math
import sys
import warnings
from collections import Counter
from itertools import count, takewhile

import numpy as np
from scipy import integrate

import stanlite
from tests.test_posteriordb import CMDSTAN, model_of

# Bounds that these declare on their data would cut the integral of a normal density short.
BOUNDS = {"hierarchical_gp": ("vector<lower=0, upper=1>[N] y;", "vector[N] y;")}
TOLERANCE = 1e-5


def log_joint(model, values):
    return model.log_density(model.unconstrain(values), jacobian=False)


def conditional(model, values, name, place, log_density):
    """The log density of one value given the rest. `log_density` only says how far to look."""
    data, whole = np.array(model.data[name]), log_joint(model, values)
    given = data[place]

    def ratio(value):
        data[place] = value
        try:
            return math.exp(log_joint(model.with_data({**model.data, name: data}), values) - whole)
        except stanlite.StanliteError:  # Outside the support.
            return 0.0

    if data.dtype.kind == "i":
        sides = (
            takewhile(lambda x: x > 1e-9, map(ratio, count(int(given) + step, step))) for step in (-1, 1)
        )
        return -math.log(1 + sum(map(sum, sides)))
    width = min(3 * math.exp(-log_density), data.std() or math.inf)
    halves = (
        integrate.quad(lambda t: ratio(given + width * t), *ends, epsrel=1e-4)[0]
        for ends in ((-np.inf, 0), (0, np.inf))
    )
    return -np.log(width * sum(halves))


def check(posterior):
    model, entry = model_of(posterior), CMDSTAN[posterior]
    if entry["model"] in BOUNDS:
        model = stanlite.Model(code=model.stan_code.replace(*BOUNDS[entry["model"]]), data=model.data)
    point = max(entry["points"], key=lambda point: point["log_density"])
    u = point["scale"] * np.sin(point["k"] * (0.7 * np.arange(model.dim) + 1))
    found, values = model._density.likelihood.pointwise(u[None]), model.constrain(u)
    for refusal in found.refusals.values():
        raise refusal
    points = np.concatenate([x.ravel() for x in found.values.values()])
    np.testing.assert_allclose(points.sum(), model.log_likelihood(values), TOLERANCE)
    if "log_lik" in model.stan_code:
        own = model._density.variables(u[None], derived=True, seed=1)["log_lik"]
        np.testing.assert_allclose(points, own.ravel(), TOLERANCE)
    if found.warnings:
        return "warned"
    verdict = "adds up"
    for name, (own,) in found.values.items():
        if name in model.data and own.shape == np.shape(model.data[name]):
            # Far in a tail, the mass is too far from the value to be found.
            near = [place for place in np.ndindex(own.shape) if own[place] > -12]
            for place in near[len(near) // 3 :][:1]:
                expected = conditional(model, values, name, place, own[place])
                np.testing.assert_allclose(own[place], expected, atol=1e-3, err_msg=f"{name}{place}")
                verdict = "normalised"
    return verdict


def main():
    warnings.simplefilter("ignore")
    verdicts = Counter()
    for program, posterior in {entry["model"]: name for name, entry in CMDSTAN.items()}.items():
        if program in sys.argv[1:] or not sys.argv[1:]:
            try:
                verdict, detail = check(posterior), ""
            except stanlite.UnsupportedError as error:
                verdict, detail = "refused", error.problem
            except AssertionError as error:
                verdict, detail = "WRONG", str(error)
            verdicts[verdict] += 1
            print(program, verdict, detail, flush=True)
    print(dict(verdicts))
    return bool(verdicts["WRONG"])


if __name__ == "__main__":
    sys.exit(main())
