"""Seeded random spellings of one model have its prior mass, its record of outcomes and its pointwise likelihood."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from stanlite.observations import independent
from tests.support.priors import log_mass_of

N, J = 5, 3
X = np.array([0.3, -1.1, 0.8, 1.6, -0.4])
DATA = {
    "N": N,
    "J": J,
    "x": X,
    "y": [0.7, 1.9, 0.4, 2.6, 1.2],
    "k": [2, 0, 1, 4, 1],
    "hit": [1, 0, 1, 1, 0],
    "off": 0,
}
VALUES = {"a": 0.4, "s": 1.3, "p": 0.35, "u": np.array([0.2, -0.5, 0.9])}
FORMULAS = {
    "normal": "-0.5 * square(({0} - {1}) / {2}) - log({2}) - 0.5 * log(2 * pi())",
    "lognormal": "-0.5 * square((log({0}) - {1}) / {2}) - log({2}) - log({0}) - 0.5 * log(2 * pi())",
    "exponential": "log({1}) - {1} * {0}",
    "gamma": "{1} * log({2}) - lgamma({1}) + ({1} - 1) * log({0}) - {2} * {0}",
    "beta": "({1} - 1) * log({0}) + ({2} - 1) * log1m({0}) - lbeta({1}, {2})",
    "cauchy": "-log1p(square(({0} - {1}) / {2})) - log({2} * pi())",
    "poisson_log": "{0} * {1} - exp({1}) - lgamma({0} + 1)",
    "bernoulli_logit": "{0} * {1} - log1p_exp({1})",
}
TYPES = {"y": "vector", "u": "vector", "eta": "vector", "k": "array[] int", "hit": "array[] int"}


@dataclass
class Factor:
    family: str
    args: tuple[str, ...]  # The variate first.
    size: str | None = None
    log_mass: float = 0.0
    points: object = None


ETA = VALUES["a"] * X
PRIORS = {
    "a": [Factor("normal", ("a", "0.0", "2.0")), Factor("cauchy", ("a", "1.0", "2.0"))],
    "s": [
        Factor("normal", ("s", "1.0", "1.0"), log_mass=stats.norm.logcdf(1)),
        Factor("gamma", ("s", "2.0", "3.0")),
        Factor("cauchy", ("s", "0.0", "1.0"), log_mass=-np.log(2)),
    ],
    "p": [
        Factor("beta", ("p", "2.0", "3.0")),
        Factor("exponential", ("p", "2.0"), log_mass=stats.expon.logcdf(2)),
    ],
    "u": [Factor("normal", ("u", "a", "s"), "J"), Factor("cauchy", ("u", "0.0", "p"), "J")],
}
LIKELIHOODS = [
    Factor("normal", ("y", "eta", "s"), "N", points=stats.norm.logpdf(DATA["y"], ETA, 1.3)),
    Factor(
        "lognormal", ("y", "eta", "s"), "N", points=stats.lognorm.logpdf(DATA["y"], 1.3, scale=np.exp(ETA))
    ),
    Factor("exponential", ("y", "s"), "N", points=stats.expon.logpdf(DATA["y"], scale=1 / 1.3)),
    Factor("poisson_log", ("k", "eta"), "N", points=stats.poisson.logpmf(DATA["k"], np.exp(ETA))),
    Factor(
        "bernoulli_logit", ("hit", "eta"), "N", points=stats.bernoulli.logpmf(DATA["hit"], special.expit(ETA))
    ),
]


def spelt(factor, number, random, functions):
    """Statements for the factor, or else an expression that is to be added to the target."""
    way = random.choice(["tilde", "target", "formula", "formula"])
    is_loop = factor.size and (way == "formula" or random.random() < 0.5)
    args, setup = list(factor.args), ""
    types = [TYPES.get(arg, "real") for arg in args]
    if is_loop:
        args = [f"{arg}[n]" if arg in TYPES else arg for arg in args]
        types = ["int" if "int" in each else "real" for each in types]
    if random.random() < 0.3 and types[0] in ("real", "int"):
        setup, args[0] = f"{types[0]} copy = {args[0]};", "copy"
    suffix = "lpmf" if "int" in types[0] else "lpdf"

    def value(names):
        if way == "formula":
            return FORMULAS[factor.family].format(*names)
        return f"{factor.family}_{suffix}({names[0]} | {', '.join(names[1:])})"

    names = [f"v{k}" for k in range(len(args))]
    heading = ", ".join(map("{} {}".format, types, names))
    helper, expression = random.choice(["none", "none", "lp", "density", "plain"]), None
    if helper == "lp":
        functions.append(f"void f{number}_lp({heading}) {{ target += {value(names)}; }}")
        body = f"f{number}_lp({', '.join(args)});"
    elif helper == "density":
        functions.append(
            f"real f{number}_{suffix}({heading}) {{ real lp = 0; lp += {value(names)}; return lp; }}"
        )
        body = f"{args[0]} ~ f{number}({', '.join(args[1:])});"
    elif helper == "none" and way == "tilde":
        body = f"{args[0]} ~ {factor.family}({', '.join(args[1:])});"
    else:
        expression = value(args)
        if helper == "plain":
            functions.append(f"real f{number}({heading}) {{ if (0) return 1; return {value(names)}; }}")
            expression = f"f{number}({', '.join(args)})"
        body = f"{random.choice(['target', 'stored'])} += {expression};"
        if helper == "none" and way == "formula" and random.random() < 0.5:  # A statement for each summand.
            body = " ".join(f"target += {part};" for part in summands(expression))
    if expression and not setup and not is_loop and random.random() < 0.5:
        return "", expression
    body = f"{f'for (n in 1:{factor.size})' if is_loop else ''} {{ {setup} {body} }}"
    return (f"if (off) target += sum(x) * a; else {body}" if random.random() < 0.3 else body), None


def summands(text):
    depth, parts = 0, [""]
    for k, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if not depth and text[k : k + 3] in (" + ", " - "):
            parts.append("")
        parts[-1] += character
    return parts


@pytest.mark.parametrize("seed", range(60))
def test_a_spelling_changes_nothing(seed):
    random, functions = np.random.default_rng(seed), []
    priors = [own[random.integers(len(own))] for own in PRIORS.values()]
    likelihood = LIKELIHOODS[seed % len(LIKELIHOODS)]
    parts = [spelt(factor, number, random, functions) for number, factor in enumerate([*priors, likelihood])]
    statements = "\n".join(parts[k][0] for k in random.permutation(len(parts)))
    code = f"""functions {{ {" ".join(functions)} }}
    data {{ int N; int J; vector[N] x; vector[N] y; array[N] int k; array[N] int hit; int off; }}
    parameters {{ real a; real<lower=0> s; real<lower=0, upper=1> p; vector[J] u; }}
    model {{
      real stored = 0; vector[N] eta = a * x;
      {statements}
      target += {" + ".join(["stored", *(f"({part[1]})" for part in parts if part[1])])};
    }}"""
    model, name = stanlite.Model(code=code, data=DATA), likelihood.args[0]
    assert log_mass_of(model._structure) == pytest.approx(sum(each.log_mass for each in priors), abs=1e-5), (
        code
    )
    found, wanted = (
        model._structure.observations,
        independent(DATA[name], "density" if name == "y" else "mass"),
    )
    assert [(each.how, each.digest) for each in found.scored] == [
        (each.how, each.digest) for each in wanted.scored
    ], code
    assert (found.log_excess, found.code, model._structure.observed) == (0, None, (name,)), code
    points = model._density.likelihood.pointwise(model.unconstrain(VALUES)[None])
    np.testing.assert_allclose(points.values[name][0], likelihood.points, 1e-9, err_msg=code)
