"""A program's arithmetic rounds as in plain Python, wherever it stands. `ties.py` has the random cases."""

import math

import numpy as np
import pytest

import stanlite

HUNDRED_TENTHS = float(np.cumsum([0.1] * 100)[-1])
# Statements that set `z` from `x`, the value of `x`, and Python's answer.
CASES = {
    "z = 0.5 - 5 * x;": (0.1, 0.0),
    "z = ceil(3 - 10 * x);": (0.3, 0.0),
    "real s = 0; for (i in 1:n) s += x; z = s >= 10;": (0.1, float(HUNDRED_TENTHS >= 10)),
    "z = sum(rep_vector(x, n)) >= 10;": (0.1, float(HUNDRED_TENTHS >= 10)),
    "z = floor(log(x) / log(10));": (1000.0, math.floor(math.log(1000) / math.log(10))),
    "z = x ^ 3 == 1.3310000000000004;": (1.1, float(1.1**3 == 1.3310000000000004)),
    "real s = 0; s += -x; z = atan2(s, -1);": (0.0, math.pi),
    """real s = 0; real lost = 0;
    for (i in 1:n) { real step_ = x - lost; real next = s + step_; lost = (next - s) - step_; s = next; }
    z = s;""": (0.1, math.fsum([0.1] * 100)),
}


def test_every_block_agrees_with_python():
    def block(name, source):
        parts = (
            f"{{ real x = {source}[{k}]; real z; {text} {name}[{k}] = z; }}"
            for k, text in enumerate(CASES, 1)
        )
        return f"vector[{len(CASES)}] {name}; {' '.join(parts)}"

    inputs, expected = map(list, zip(*CASES.values(), strict=True))
    code = f"""
    data {{ int n; vector[{len(CASES)}] given; int chosen; }}
    transformed data {{ {block("fixed", "given")} }}
    parameters {{ vector[{len(CASES)}] p; }}
    model {{ {block("moved", "p")} {block("staged", "given")} target += chosen > 0 ? moved[chosen] : staged[-chosen]; }}
    generated quantities {{ {block("drawn", "p")} vector[{len(CASES)}] kept = fixed; }}"""
    data = {"n": 100, "given": inputs, "chosen": 1}
    model = stanlite.Model(code=code, data=data)
    derived = model.constrain(inputs, include_derived=True)
    assert derived["drawn"].tolist() == derived["kept"].tolist() == expected
    for sign in (1, -1):
        models = [model.with_data(data | {"chosen": sign * k}) for k in range(1, len(CASES) + 1)]
        assert [each.log_density_gradient(inputs)[0] for each in models] == expected
    for text, (x, value) in CASES.items():
        assert stanlite.evaluate(f"real z; {text}", x=x, n=100, return_variables=True)["z"] == value


def test_equal_products_cancel_under_a_bound():
    times = np.arange(1, 30) / 10
    model = stanlite.Model(
        code="""data { int N; vector[N] t0; vector[N] t1; } parameters { real<lower=0> r; }
        transformed parameters { vector<lower=0>[N] dose = r * t1 - r * t0; }
        model { target += sum(sqrt(dose)); }""",
        data={"N": len(times), "t0": times, "t1": times},
    )
    points = np.linspace(-2, 2, 50)[:, None]
    assert not model.log_density_gradient(points, jacobian=False)[0].any()


def test_data_meet_their_own_logarithm():
    y = np.random.default_rng(0).uniform(0.5, 3, 200)
    model = stanlite.Model(
        code="""data { vector[200] y; } transformed data { vector[200] z = log(y); } parameters { real a; }
        model { target += a * sum(abs(log(y) - z)); }""",
        data={"y": y},
    )
    assert model.log_density([1.0]) == 0


def test_a_bound_on_the_sign_keeps_the_fast_exponential():
    code = """data { vector[9] x; } parameters { real a; }
    transformed parameters { vector<lower=%s>[9] rate = x .* exp(a * x); } model { target += -sum(rate); }"""
    texts = [stanlite.Model(code=code % bound, data={"x": np.ones(9)}).python_code for bound in (0, 0.5)]
    assert ["c_exp" in text for text in texts] == [False, True]


# Statements that set `p` to a vector whose last element is exactly 1 in Stan, and whose others are less.
NORMALISED = {
    **{
        name: f"real top = {name}(w[N]); if (top > 1e100) reject(top); p = {name}(w) / top;"
        for name in ("exp", "expm1", "log1p")
    },
    "a running sum": "p = cumulative_sum(w) / sum(w);",
    "a loop": "p[1] = w[1]; for (i in 2:N) p[i] = p[i - 1] + w[i]; p /= sum(w);",
    "logarithms": "p = exp(log(cumulative_sum(w)) - log(sum(w)));",
    "a recursion": "p = exp(w) / deep(w[N], 2);",
    "a solver": "p = rep_vector(ode_rk45(flow, [1]', 0, {1.0}, exp(r), r)[1, 1], N);",
}


@pytest.mark.parametrize("name", NORMALISED)
def test_what_is_equal_by_construction_stays_equal(name):
    model = stanlite.Model(
        code=f"""functions {{
          real deep(real x, int n) {{ return n ? deep(x, n - 1) : exp(x); }}
          vector flow(real t, vector y, real k, real r) {{ return [k != exp(r)]'; }}
        }}
        data {{ int N; vector[N] t; }} parameters {{ real r; }}
        model {{ vector[N] w = r * t; vector[N] p; {NORMALISED[name]} 1 ~ bernoulli(p); }}""",
        data={"t": np.arange(1, 38) / 7},
    )
    points = np.random.default_rng(0).uniform(0.1, 1, (500, 1))
    assert np.isfinite(model.log_density_gradient(points, on_reject="-inf")[0]).all()
