"""The pattern that the graph gives, against differences of the gradient."""

import numpy as np
import pytest
from scipy import sparse

import stanlite
from stanlite.errors import UnsupportedError
from stanlite.evidence.methods.inla.bases import TreeBasis, spanning_tree
from stanlite.evidence.methods.inla.fields import Field
from stanlite.evidence.methods.inla.sparsity import refuse_large
from stanlite.numerics.logs import parameter_of_each
from stanlite.structure.hessian_pattern import HessianPattern

WALK = "u[2:N] ~ normal(u[1:N - 1], s);"
VECTOR = "vector[N] u;"


def read(parameters, model, size):
    """The field of all parameters but `s`, in the bases that the graph suggests, and its pattern."""
    code = f"""data {{ int N; vector[N] y; array[N] int g; }}
    parameters {{ real<lower=0> s; {parameters} }} model {{ {model} }}"""
    data = {"N": size, "y": np.cos(np.arange(size)), "g": np.arange(size) % 4 + 1}
    if "W" in model:
        code = code.replace("int N;", "int N; matrix[N, N] W;")
        data["W"] = np.eye(size, k=4) + np.eye(size, k=-4)
    density = stanlite.Model(code=code, data=data)._density
    owners = parameter_of_each(density)
    pattern = HessianPattern(
        density.structure.graph, set(owners) - {"s"}, density.parameters, lambda n: refuse_large(n, size)
    )
    bases = {
        name: TreeBasis(each.positions, each.sums_to_zero, spanning_tree(each.neighbours))
        for name, each in pattern.summed_vectors().items()
    }
    entries = pattern.entries({name: basis.transfers for name, basis in bases.items()})
    return Field(density, owners != "s", [*bases.values()]), entries[1:, 1:]


def differenced(field):
    x = np.random.default_rng(0).normal(0, 0.3, field.size)
    points = np.vstack([x, x + 1e-2 * np.eye(field.size)])
    slopes = field.at(np.full((1, 1), -0.1), points[None])[1][0]
    return np.abs(slopes[1:] - slopes[0]) > 1e-11


@pytest.mark.parametrize(
    ("parameters", "model"),
    [
        (VECTOR + "real m;", WALK + "y ~ student_t(3, u + m, 1);"),
        (VECTOR + "vector[4] b;", "u ~ std_normal(); b ~ std_normal(); y ~ normal(u .* b[g], s);"),
        (VECTOR, "u ~ std_normal(); y ~ normal(W * u, s);"),
        (VECTOR, "target += -0.5 * quad_form(add_diag(s * W, 3), u);"),
        (VECTOR + "real m;", "u ~ multi_normal_prec(rep_vector(m, N), add_diag(s * W, 3));"),
        (VECTOR, "u ~ multi_normal(y, add_diag(s * W, 2));"),
        (VECTOR, "vector[N] h = u; for (t in 2:N) h[t] += s * h[t - 1]; y ~ normal(0, exp(h / 9));"),
        (VECTOR, "real lp = 0; for (t in 2:N) lp = s * lp - (u[t] - u[t - 1])^2; target += lp;"),
        (VECTOR, 'if (min(u) < -9) reject("far"); for (n in 1:N) y[n] ~ normal(u[n] > 0 ? u[n] : -u[n], 1);'),
        ("real m; vector<offset=m, multiplier=s>[N] u;", "u ~ normal(0, 2); y ~ normal(u, 1);"),
        ("vector<lower=0>[N] u;", "u ~ exponential(s);"),
        (
            "array[3] matrix[2, 4] u;",
            "for (k in 1:3) u[k, 1, 2:4] ~ normal(u[k, 2, 1:3], s);"
            "for (k in 1:3) to_vector(u[k]) ~ std_normal();",
        ),
        ("array[2] sum_to_zero_vector[4] u;", "for (k in 1:2) y ~ student_t(3, u[k, g], s);"),
        (VECTOR + "vector[0] none; array[0] simplex[3] p; complex z;", WALK + "y ~ normal(abs(z), 1);"),
        ("tuple(vector[N], real) u;", "y ~ normal(u.1 + u.2, s);"),
    ],
)
def test_the_pattern_is_that_of_the_hessian(parameters, model):
    field, entries = read(parameters, model, 20)
    assert np.array_equal(entries.toarray(), differenced(field))


@pytest.mark.parametrize(
    ("parameters", "model"),
    [
        (VECTOR, "sum(u) ~ normal(0, 1);"),
        (VECTOR, "mean(s * u) ~ normal(0, 1);"),
        (VECTOR, "real t = 0; for (n in 1:N) t += u[n]; target += -square(t);"),
        (VECTOR, "sum(u[1:110]) ~ normal(0, 1); sum(u[111:N]) ~ normal(0, 1);"),
        ("sum_to_zero_vector[N] u;", ""),
    ],
)
def test_a_constraint_on_a_sum_keeps_it_sparse(parameters, model):
    field, entries = read(parameters, WALK + "y ~ normal(u, 1);" + model, 220)
    assert entries.nnz < 6 * 220 and not (differenced(field) & ~entries.toarray()).any()


def test_a_weighted_sum_is_no_total():
    field, entries = read(VECTOR, WALK + "dot_product(y, u) ~ normal(0, 1);", 120)
    assert not field.bases and entries.nnz == 120**2


def test_no_entry_is_lost_in_a_basis():
    _, entries = read(VECTOR, WALK + "sum(u) ~ normal(0, 1);", 900)
    band = sparse.diags_array(
        [1.0] * 5, offsets=range(-2, 3), shape=(900, 900)
    )  # Differences widen it by one.
    assert (entries != (band != 0)).nnz == 0


def test_a_dense_pattern_is_refused_before_it_is_made():
    with pytest.raises(UnsupportedError, match="too dense"):
        read(VECTOR, "u ~ std_normal(); y ~ normal(cumulative_sum(u), s);", 50_000)
