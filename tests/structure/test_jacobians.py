import pytest
from stanlite.structure.jacobians import missing_jacobians

from tests.support.priors import split_of

PROGRAM = """
data {{ vector[3] y; vector[3] x; }}
parameters {{ real a; real<lower=0> s; vector[3] b; }}
transformed parameters {{ real v = square(s); }}
model {{ {} }}
"""


def warnings_of(statements):
    split = split_of(PROGRAM.format(statements), ["y"])
    return missing_jacobians(split.as_written, split.observed)


@pytest.mark.parametrize(
    ("statements", "name"),
    [
        ("log(s) ~ normal(0, 1);", "s"),
        ("v ~ inv_gamma(1, 1);", "s"),
        ("target += normal_lpdf(a * b | 0, 1);", "a"),
        ("vector[3] z = b; z /= s; z ~ std_normal();", "b"),
        ("(y - a) / s ~ std_normal();", "y"),
    ],
)
def test_is_reported_with_its_line(statements, name):
    (warning,) = warnings_of(statements)
    assert warning.startswith("line 5") and f"`{name}`" in warning and "no Jacobian" in warning


@pytest.mark.parametrize(
    "statements",
    [
        "log(s) ~ normal(0, 1); target += -log(s);",
        "sum(b) ~ normal(0, 0.01); b[2:3] - b[1:2] ~ normal(0, s); 2 * a / 3 ~ normal(0, 1);",
        "y - exp(a) * x ~ normal(0, s);",
        "log(y) ~ normal(a, v);",
        "(y - a) / s ~ std_normal(); target += -3 * log(s);",
    ],
)
def test_a_linear_function_or_one_with_a_jacobian_is_not(statements):
    assert warnings_of(statements) == ()
