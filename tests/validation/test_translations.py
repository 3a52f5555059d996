"""A person's own log density against the program. Right ones are written from SciPy's densities or by hand."""

import functools
import json
import math

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from stanlite.cli.main import main
from stanlite.validation.references import Reference
from tests.support.cmdstan import needs_cmdstan

RANDOM = np.random.default_rng(3)
Y, X = RANDOM.normal(1.0, 2.0, 50), RANDOM.normal(size=(50, 2))
Z = (RANDOM.random(50) < special.expit(X @ [1.0, -1.0])).astype(int)
INSIDE = RANDOM.uniform(0.2, 2.8, 30)
MANY = RANDOM.normal(1.0, 1.0, 1000)
PROGRAMS = {
    "normal": """
        data { vector[50] y; } parameters { real mu; real<lower=0> sigma; }
        model { mu ~ normal(0, 10); sigma ~ lognormal(0, 1); y ~ normal(mu, sigma); }""",
    "flat": "data { vector[50] y; } parameters { real mu; } model { y ~ normal(mu, 1); }",
    "logistic": """
        data { matrix[50, 2] X; array[50] int z; } parameters { vector[2] beta; }
        model { beta ~ normal(0, 10); z ~ bernoulli_logit(X * beta); }""",
    "truncated": """
        data { vector[30] inside; } parameters { real mu; real<lower=0> sigma; }
        model { mu ~ normal(0, 5); sigma ~ exponential(1); inside ~ normal(mu, sigma) T[0, 3]; }""",
    "rejecting": """
        data { vector[50] y; } parameters { real mu; }
        model { if (mu > 17.123) reject("too large"); y ~ normal(mu, 1); }""",
    "shifted": "data { vector[50] y; } parameters { real s; } model { y ~ normal(1, s - pi()); }",
    "adjusted": """
        data { vector[50] y; } parameters { real log_sigma; }
        transformed parameters { real sigma = exp(log_sigma); jacobian += log_sigma; }
        model { sigma ~ exponential(1); y ~ normal(1, sigma); }""",
    "by hand": """
        parameters { real log_sigma; real<lower=0> tau; }
        model { exp(log_sigma) ~ exponential(1); target += log_sigma; tau^2 ~ exponential(1); target += log(tau); }""",
    "bounds": """
        parameters { real<lower=0> a; real<lower=0, upper=a> b; real<lower=0, upper=1> p; }
        model { a ~ gamma(3, 1); b ~ exponential(1); p ~ beta(2, 30); }""",
    "types": """
        parameters { simplex[3] w; cov_matrix[2] S; matrix[2, 3] M; tuple(real<lower=0>, vector[2]) t; }
        model {
          w ~ dirichlet([1, 2, 3]'); S ~ inv_wishart(5, identity_matrix(2));
          M[1] ~ normal(0, 1); M[2] ~ normal([1, 2, 3], 2); t.1 ~ exponential(2); t.2 ~ multi_normal([0, 1]', S);
        }""",
    "funnel": """
        parameters { real<lower=0> tau; vector[40] theta; }
        model { tau ~ lognormal(0, 3); theta ~ normal(5, tau); }""",
    "large": "data { vector[1000] many; } parameters { real mu; } model { many ~ normal(mu, 1); }",
    "large with a range": """
        data { vector[1000] many; } parameters { real mu; }
        model { mu ~ uniform(min(many), max(many)); many ~ normal(mu, 1); }""",
    "improper": "parameters { real a; real b; real<lower=0> lambda; } model { a + b ~ normal(0, lambda); }",
}
DATA = {"y": Y, "X": X, "z": Z, "inside": INSIDE, "many": MANY}


@functools.cache
def model(name):
    return stanlite.Model(code=PROGRAMS[name], data=DATA)


def validate(name, function, engine="stanlite", **settings):
    return stanlite.validate(model(name), translation=function, engine=engine, **settings)


def log_normal(x, mean, sd):
    return np.sum(-0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - math.log(2 * math.pi) / 2)


def normal(mu, sigma, y=Y, scale=10):
    prior = log_normal(mu, 0, scale) + log_normal(np.log(sigma), 0, 1) - np.log(sigma)
    return prior + log_normal(y, mu, sigma)


def in_float32(function):
    def rounded(**values):
        return np.asarray(function(**{name: np.float32(x) for name, x in values.items()}), np.float32)

    return rounded


def naive_logistic(beta):
    p = 1 / (1 + np.exp(-X.astype(beta.dtype) @ beta))
    return log_normal(beta, 0, 10) + np.log(np.where(Z, p, 1 - p)).sum()


def untruncated(mu, sigma):
    return log_normal(mu, 0, 5) - sigma + log_normal(INSIDE, mu, sigma)


def naive_truncated(mu, sigma):
    return untruncated(mu, sigma) - 30 * np.log(special.ndtr((3 - mu) / sigma) - special.ndtr(-mu / sigma))


def bounds(a, b, p):
    return 2 * np.log(a) - a - b + np.log(p) + 29 * np.log(1 - p)


def types(w, S, M, t):
    return (
        np.log(w) @ [0, 1, 2]
        + stats.invwishart.logpdf(S, 5, np.eye(2))
        + log_normal(M[0], 0, 1)
        + log_normal(M[1], np.arange(1, 4), 2)
        - 2 * t[0]
        + stats.multivariate_normal.logpdf(t[1], [0, 1], S)
    )


def funnel(tau, theta):
    return log_normal(np.log(tau), 0, 3) - np.log(tau) + log_normal(theta, 5, tau)


RIGHT = {
    "plain": ("normal", normal),
    "a 0-d array": ("normal", lambda mu, sigma: np.array(normal(mu, sigma))),
    "float32": ("normal", in_float32(lambda mu, sigma: normal(mu, sigma, Y.astype(np.float32)))),
    "float32 as a float": ("normal", lambda mu, sigma: float(np.float32(normal(mu, sigma)))),
    "a huge constant": ("normal", lambda mu, sigma: normal(mu, sigma) + 1e12),
    "underflow": ("flat", lambda mu: np.log(stats.norm.pdf(Y, mu)).sum()),
    "underflow of a product": ("flat", lambda mu: math.log(np.prod(np.exp(-0.5 * (Y - mu) ** 2)))),
    "underflow in a large sample": ("large", lambda mu: np.log(stats.norm.pdf(MANY, mu)).sum()),
    "1 - p": ("logistic", naive_logistic),
    "1 - p in float32": ("logistic", in_float32(naive_logistic)),
    "a difference of CDFs": ("truncated", naive_truncated),
    "rejects too": ("rejecting", lambda mu: -np.inf if mu > 17.123 else log_normal(Y, mu, 1)),
    "jacobian +=": ("adjusted", lambda log_sigma: log_sigma - (s := np.exp(log_sigma)) + log_normal(Y, 1, s)),
    "bounds": ("bounds", bounds),
    "bounds in float32": ("bounds", in_float32(bounds)),
    "types": ("types", types),
    "funnel": ("funnel", funnel),
    "funnel in float32": ("funnel", in_float32(funnel)),
    "no posterior": ("improper", lambda a, b, lambda_: log_normal(a + b, 0, lambda_)),
}


def plus(function, term):
    return lambda **values: function(**values) + term(**values)


# A program, a translation, what the difference depends on, and the words for its Jacobian.
WRONG = {
    "prior scale": ("normal", lambda mu, sigma: normal(mu, sigma, scale=10.1), ["mu"], None),
    "prior scale in float32": ("normal", in_float32(functools.partial(normal, scale=5)), ["mu"], None),
    "prior scale under a huge constant": (
        "normal",
        lambda mu, sigma: normal(mu, sigma, scale=9) + 1e12,
        ["mu"],
        None,
    ),
    "prior mean": ("normal", plus(normal, lambda mu, sigma: mu), ["mu"], None),
    "variance for sd": (
        "normal",
        plus(normal, lambda mu, sigma: log_normal(Y, mu, sigma**2) - log_normal(Y, mu, sigma)),
        ["mu", "sigma"],
        None,
    ),
    "dropped observation": ("normal", lambda mu, sigma: normal(mu, sigma, Y[1:]), ["mu", "sigma"], None),
    "dropped observation at the mean": (
        "normal",
        in_float32(plus(normal, lambda mu, sigma: -log_normal(Y.mean(), mu, sigma))),
        ["mu", "sigma"],
        None,
    ),
    "no normalising term": ("normal", plus(normal, lambda mu, sigma: 50 * np.log(sigma)), ["sigma"], None),
    "a step in a tail": ("normal", plus(normal, lambda mu, sigma: 0.1 * (mu < -6)), ["mu"], None),
    "a floor": ("normal", lambda mu, sigma: normal(mu, max(sigma, 0.01)), ["mu", "sigma"], None),
    "two tails at once": (
        "normal",
        plus(normal, lambda mu, sigma: mu > 5 and sigma > 9),
        ["mu", "sigma"],
        None,
    ),
    "one element's tail": ("funnel", plus(funnel, lambda tau, theta: theta[38] > 400), ["theta"], None),
    "a tail beside underflow": ("logistic", plus(naive_logistic, lambda beta: beta[1] > 4), ["beta"], None),
    "a far bound": (
        "flat",
        lambda mu: log_normal(Y, mu, 1) + stats.uniform.logpdf(mu, -50, 100),
        ["mu"],
        None,
    ),
    "a near bound": ("flat", lambda mu: log_normal(Y, mu, 1) if mu < math.pi else -np.inf, ["mu"], None),
    "a wall in a large sample": (
        "large",
        lambda mu: log_normal(MANY, mu, 1) if mu < MANY.max() else -np.inf,
        ["mu"],
        None,
    ),
    "no wall in a large sample": ("large with a range", lambda mu: log_normal(MANY, mu, 1), ["mu"], None),
    "an exception in a tail": ("flat", lambda mu: log_normal(Y, mu, 1) + 0 * math.sqrt(mu + 3), ["mu"], None),
    "no truncation": ("truncated", untruncated, ["mu", "sigma"], None),
    "finite where Stan rejects": ("rejecting", lambda mu: log_normal(Y, mu, 1), ["mu"], None),
    "a negative scale": ("shifted", lambda s: log_normal(Y, 1, abs(s - math.pi)), ["s"], None),
    "a transposed matrix": ("types", lambda w, S, M, t: types(w, S, M.reshape(3, 2).T, t), ["M"], None),
    "a bound's own parameter": ("bounds", plus(bounds, lambda a, b, p: b), ["b"], None),
    "nowhere finite": ("normal", lambda mu, sigma: np.nan, [], None),
    "log Jacobian": ("normal", plus(normal, lambda mu, sigma: np.log(sigma)), ["sigma"], "an extra Jacobian"),
    "log Jacobian in float32": (
        "normal",
        in_float32(plus(normal, lambda mu, sigma: np.log(sigma))),
        ["sigma"],
        "a missing Jacobian, if the prior is written on log(sigma)",
    ),
    "no jacobian +=": (
        "adjusted",
        lambda log_sigma: -(s := np.exp(log_sigma)) + log_normal(Y, 1, s),
        ["log_sigma"],
        "the program's `jacobian +=`. That looks like a missing Jacobian",
    ),
    "prior on a square": (
        "by hand",
        lambda log_sigma, tau: log_sigma - np.exp(log_sigma) - tau**2,
        ["tau"],
        "a missing Jacobian: a prior on tau^2",
    ),
    "prior on exp": (
        "by hand",
        lambda log_sigma, tau: np.log(tau) - np.exp(log_sigma) - tau**2,
        ["log_sigma"],
        "a missing Jacobian: a prior on exp(log_sigma)",
    ),
    "one transform's Jacobian": (
        "bounds",
        plus(bounds, lambda a, b, p: np.log(p * (1 - p))),
        ["p"],
        "an extra Jacobian, that of the constraint on p",
    ),
    "all transforms' Jacobians": (
        "bounds",
        plus(bounds, lambda a, b, p: np.log(a) + np.log(b * (a - b) / a) + np.log(p * (1 - p))),
        ["a", "b", "p"],
        "an extra Jacobian, that of the constraint on b",
    ),
    "a simplex's Jacobian": (
        "types",
        plus(types, lambda w, S, M, t: np.log(w).sum()),
        ["w"],
        "an extra Jacobian",
    ),
}


@pytest.mark.parametrize("case", RIGHT)
def test_a_right_translation_passes(case):
    result = validate(*RIGHT[case])
    assert result.passed and result and not result.depends_on, str(result)
    assert result.precision == ("float32" if "float32" in case else "float64")


@pytest.mark.parametrize("case", WRONG)
def test_a_wrong_translation_fails_and_its_cause_is_named(case):
    name, function, depends_on, jacobian = WRONG[case]
    result = validate(name, function)
    assert not result.passed and not result, str(result)
    assert list(result.depends_on) == depends_on, str(result)
    assert result.looks_like_jacobian == bool(jacobian), str(result)
    assert not jacobian or (jacobian in str(result) and "other difference" not in str(result)), str(result)


def test_the_constant_is_from_the_density_with_all_its_constants():
    result = validate("normal", lambda mu, sigma: normal(mu, sigma) + 3.5)
    assert result.constant == pytest.approx(3.5, abs=1e-9) and result.tolerance == 1e-9
    assert [region.name for region in result.regions] == ["posterior", "prior", "tails"]


def test_an_improper_prior_gives_no_points():
    result = validate("flat", lambda mu: log_normal(Y, mu, 1))
    assert [region.name for region in result.regions] == ["posterior", "tails"] and "improper" in str(result)


def test_a_jacobian_is_told_apart_from_another_mistake_beside_it():
    result = validate("normal", lambda mu, sigma: normal(mu, sigma, scale=3) + np.log(sigma))
    assert result.depends_on == ("mu", "sigma") and result.looks_like_jacobian
    assert "some other difference too" in str(result)


def test_the_elements_that_matter_are_named():
    assert "depends on beta[2]\n" in str(
        validate("logistic", plus(naive_logistic, lambda beta: beta[1] ** 2))
    )


def test_constants_in_float32_need_a_wider_tolerance_which_pymc_gets():
    def rounded(mu, sigma):
        return normal(mu, sigma, Y.astype(np.float32))

    assert "a wider `tolerance`" in str(validate("normal", rounded))
    assert validate("normal", rounded, tolerance=1e-6).passed
    compiled = eval("lambda state: rounded(**state)", {"__name__": "pytensor.compile", "rounded": rounded})
    assert validate("normal", lambda **values: compiled(values)).passed


class PointFunction:
    def __call__(self, state):
        return normal(**state)


def overwriting(mu, sigma, y):
    y -= mu
    return normal(mu, sigma, y + mu)


@pytest.mark.parametrize(
    "function",
    [
        PointFunction(),
        lambda **values: normal(**values),
        lambda sigma, *, mu: normal(mu, sigma),
        lambda sigma, mu, /: normal(mu, sigma),
        lambda values, y: normal(values["mu"], values["sigma"], y),
        overwriting,
    ],
)
def test_ways_to_take_the_parameters_and_the_data(function):
    assert validate("normal", function, points=4).passed


@pytest.mark.parametrize(
    ("function", "kind", "message"),
    [
        ("f.py:f", stanlite.UsageError, "must be a function"),
        (lambda mu, sd: 0.0, stanlite.UsageError, "takes `sd`, .* does not take `sigma`"),
        (lambda mu: 0.0, stanlite.UsageError, "does not take `sigma`"),
        (lambda mu, sigma: Y - mu, stanlite.UsageError, r"not an array of shape \(50,\)"),
        (lambda mu, sigma: None, stanlite.UsageError, "not None"),
        (lambda mu, sigma: (mu, Y), stanlite.UsageError, "not a tuple"),
        (lambda x: x[0], stanlite.EvaluationError, "(?s)KeyError.*a dict of mu, sigma"),
        (
            lambda mu, sigma: X @ Y,
            stanlite.EvaluationError,
            r"(?s)test_translations.py:\d+.*ValueError.*mu = ",
        ),
        (lambda mu, sigma: normal(mu, sigma) + RANDOM.normal(0, 0.01), stanlite.EvaluationError, "one point"),
    ],
)
def test_a_faulty_function_is_explained(function, kind, message):
    with pytest.raises(kind, match=message):
        validate("normal", function)


def test_inits_reach_a_support_that_random_starts_miss():
    narrow = stanlite.Model(code="parameters { real x; } model { x ~ uniform(500, 501); }")
    settings = {"translation": lambda x: stats.uniform.logpdf(x, 500), "engine": "stanlite"}
    with pytest.raises(stanlite.InferenceError, match="give `inits`"):
        stanlite.validate(narrow, **settings)
    assert stanlite.validate(narrow, inits={"x": 500.5}, **settings).passed


@needs_cmdstan
def test_real_stan_is_the_reference_where_there_is_one(monkeypatch):
    result = validate("normal", normal, "auto")
    assert result.passed and result.reference.startswith("CmdStan 2.") and abs(result.constant) < 1e-9
    assert validate("normal", functools.partial(normal, scale=9), "auto").depends_on == ("mu",)
    # A mistake that stanlite shared would pass without CmdStan.
    own = Reference.log_densities
    monkeypatch.setattr(Reference, "log_densities", lambda self, u: own(self, u) + u[:, 0])
    wrong = plus(normal, lambda mu, sigma: mu)
    assert validate("normal", wrong).passed and not validate("normal", wrong, "auto").passed


def test_the_command_with_no_cmdstan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # So that the path is put back.
    (tmp_path / "m.stan").write_text(PROGRAMS["flat"])
    (tmp_path / "m.json").write_text(json.dumps({"y": Y.tolist()}))
    (tmp_path / "translation_settings.py").write_text("HALF = 0.5\n")
    (tmp_path / "broken.py").write_text("import no_such_module\n")
    (tmp_path / "mine.py").write_text(
        "from translation_settings import HALF\nprint('loading')\n"
        "def right(mu, y): return -HALF * ((y - mu) ** 2).sum()\n"
        "def wrong(mu, y): return -((y - mu) ** 2).sum()\n"
    )

    def run(word, *flags):
        return main(["validate", "m.stan", "m.json", "--translation", word, *flags]), *capsys.readouterr()

    status, out, _ = run("mine.py:right", "--json")
    result = json.loads(out)
    assert status == 0 and result["passed"] and result["reference"] == "stanlite"
    assert result["constant"] == pytest.approx(25 * math.log(2 * math.pi))
    status, out, _ = run("mine.py:wrong", "--json")
    assert status == 1 and json.loads(out)["depends_on"] == ["mu"]
    for words, expected, message in [
        (["mine.py"], 2, "FILE.py:FUNCTION"),
        (["mine.py:rihgt"], 2, "it has right, wrong"),
        (["absent.py:f"], 1, "absent.py does not exist"),
        (["broken.py:f"], 1, "broken.py:1:1: running broken.py raised ModuleNotFoundError"),
        (["mine.py:right", "--engine", "cmdstan"], 1, "conda install"),
    ]:
        status, _, err = run(*words)
        assert status == expected and message in err, err
