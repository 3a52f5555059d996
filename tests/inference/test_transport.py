"""The transport is a change of variables with the right Jacobian, and it is exact where the field is normal."""

import numpy as np
import pytest

import stanlite
from stanlite.inference.nuts.transport.elimination import eliminate
from stanlite.inference.nuts.transport.fitting import fit_transport
from stanlite.inference.nuts.transport.layout import layout_of
from stanlite.protocols import POSTERIOR
from stanlite.structure.factor_programs import scalar_program

RANDOM = np.random.default_rng(1)
N, J, K, SIDE = 400, 16, 14, 12
GRID = np.arange(SIDE**2).reshape(SIDE, SIDE) + 1
DATA = {
    "N": N,
    "J": J,
    "K": K,
    "A": SIDE**2,
    "j": RANDOM.integers(J, size=N) + 1,
    "k": RANDOM.integers(K, size=N) + 1,
    "above": np.arange(J) % 4 + 1,
    "x": RANDOM.normal(size=N),
    "y": RANDOM.normal(size=N),
    "n": RANDOM.poisson(2, size=N),
    "left": np.append(GRID[:-1], GRID[:, :-1]),
    "right": np.append(GRID[1:], GRID[:, 1:]),
}
HEAD = """data {
  int N, J, K, A; array[N] int j, k, n; array[J] int above; vector[N] x, y; array[2 * (A - 12)] int left, right;
}"""
NORMAL = {
    "nested, half centred": """
        parameters { real a; real<lower=0> s, t, e; vector[4] u; vector[J] v; }
        model { u ~ normal(a, s); v ~ std_normal(); y ~ normal(u[above[j]] + t * v[j], e); }""",
    "correlated slopes": """
        parameters { vector<lower=0>[3] s; cholesky_factor_corr[3] L; matrix[3, J] z; real b; }
        model {
          matrix[J, 3] u = (diag_pre_multiply(s, L) * z)';
          to_vector(z) ~ std_normal();
          y ~ normal(u[j, 1] + x .* (b + u[j, 2] + x .* u[j, 3]), 1);
        }""",
    "centred and multivariate": """
        parameters { vector[2] m; cov_matrix[2] S; array[J] vector[2] u; }
        model { u ~ multi_normal(m, S); for (i in 1:N) y[i] ~ normal(u[j[i], 1] + u[j[i], 2] * x[i], 1); }""",
    "non-centred series": """
        parameters { real m; real<lower=-1, upper=1> r; real<lower=0> s; vector[30] z; }
        model {
          vector[30] h = m + s * z;
          for (t in 2:30) h[t] += r * (h[t - 1] - m);
          z ~ std_normal();
          y[1:30] ~ normal(h, 0.5);
        }""",
}
OTHER = {
    "crossed counts": """
        parameters { real a; real<lower=0> s, t, phi; vector[J] u; vector[K] v; }
        model { u ~ std_normal(); v ~ student_t(4, 0, t); n ~ neg_binomial_2_log(a + s * u[j] + v[k], phi); }""",
    "summing to zero": """
        parameters { real a; real<lower=0> s; array[2] sum_to_zero_vector[60] u; }
        model { for (g in 1:2) { u[g] ~ normal(0, s); y[(60 * g - 59):(60 * g)] ~ normal(a + u[g], 1); } }""",
    "lattice": """
        parameters { real a; real<lower=0> s; vector[A] u; }
        model {
          target += -0.5 * dot_self(u[left] - u[right]);
          sum(u) ~ normal(0, 1);
          n[1:A] ~ poisson_log(a + s * u);
        }""",
}


def fitted(code):
    density = stanlite.Model(code=HEAD + code, data=DATA)._density
    random = np.random.default_rng(2)
    transport = fit_transport(layout_of(density.sampled_field), random.normal(0, 0.3, (20, density.dim)))
    return density, transport, random.normal(0, 0.7, (5, density.dim))


@pytest.mark.parametrize("code", (NORMAL | OTHER).values(), ids=list(NORMAL | OTHER))
def test_the_inverse_the_jacobian_and_the_gradient_agree_with_the_map(code):
    density, transport, (z, *_) = fitted(code)
    assert len(transport.positions) > density.dim - 8
    steps = 1e-5 * np.eye(density.dim)
    (ahead, up), (behind, down) = transport.forward(z + steps), transport.forward(z - steps)
    point, log_jacobian = transport.forward(z[None])
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet((ahead - behind) / 2e-5)[1], abs=1e-5)
    found, gradient, _ = transport.pulled_back(point, density.terms_and_gradients(point, POSTERIOR)[1])
    assert found[0] == pytest.approx(z, abs=1e-9)
    up, down = (
        density.terms_and_gradients(at, POSTERIOR)[0][:, 0] + own for at, own in ((ahead, up), (behind, down))
    )
    assert gradient[0] == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("code", NORMAL.values(), ids=list(NORMAL))
def test_a_normal_field_becomes_standard_normal_at_any_hyperparameters(code):
    density, transport, z = fitted(code)
    points = transport.forward(2 * z)[0]
    gradients = transport.pulled_back(points, density.terms_and_gradients(points, POSTERIOR)[1])[1]
    assert len(transport.positions) >= J
    assert gradients[:, transport.positions] == pytest.approx(-2 * z[:, transport.positions], abs=1e-6)


@pytest.mark.parametrize(
    ("bound", "prior", "outcome"),
    [
        ("", "student_t(3, m, s)", "poisson_log"),
        ("", "double_exponential(m, s)", "poisson_log"),
        ("", "skew_normal(m, s, 2)", "poisson_log"),
        ("<lower=0>", "lognormal(m + 1, s)", "poisson"),
    ],
)
def test_effects_of_any_family_keep_their_shape_down_a_funnel(bound, prior, outcome):
    density, transport, z = fitted(
        f"""parameters {{ real m; real<lower=0> s; vector{bound}[6] u; }}
        model {{ u ~ {prior}; n[1:6] ~ {outcome}(u); }}"""
    )
    slopes = []
    for z[:, 1] in (-4, -5) if bound else (-8, -14):  # The lognormal's stand-in rests on differences.
        points = transport.forward(z)[0]
        slopes.append(
            transport.pulled_back(points, density.terms_and_gradients(points, POSTERIOR)[1])[1][:, 2:]
        )
    assert slopes[0] == pytest.approx(slopes[1], abs=0.1) and 0.1 < np.abs(slopes[0]).max() < 20


@pytest.mark.parametrize("prior", ["uniform(-s, s)", "double_exponential(s, 1)"])
def test_a_field_with_no_curvature_gives_no_finite_map(prior):
    _, transport, z = fitted(f"parameters {{ real<lower=0> s; vector[5] u; }} model {{ u ~ {prior}; }}")
    assert not np.isfinite(transport.forward(z)[1]).any()


def test_a_series_is_factored_in_few_levels_and_a_lattice_only_in_part():
    series = eliminate(1000, np.arange(1, 1000), np.arange(999))
    assert series.is_complete and series.levels.max() <= 11 and len(series.rows) < 2000
    grid = np.arange(1600).reshape(40, 40)
    lattice = eliminate(1600, np.append(grid[1:], grid[:, 1:]), np.append(grid[:-1], grid[:, :-1]))
    assert not lattice.is_complete and len(lattice.rows) < 12 * 1600


def test_scalar_programs_give_the_values_of_stans_constraints():
    model = stanlite.Model(
        code="""parameters {
          real<lower=1> a; real<upper=a> b; vector<lower=-1, upper=a>[2] c; matrix<offset=b, multiplier=a>[2, 3] d;
          ordered[3] e; positive_ordered[3] f; array[2] simplex[4] g; sum_to_zero_vector[4] h; corr_matrix[4] i;
          array[2] cholesky_factor_corr[4] j; cov_matrix[3] k; cholesky_factor_cov[4, 3] l;
        }"""
    )
    density, points = model._density, np.random.default_rng(3).normal(size=(3, model.dim))
    graph, positions = density.structure.graph, {leaf.name: leaf.positions for leaf in density.layout}
    program, steps = scalar_program(graph.tape, graph.parameters, positions, graph.elements)
    expected = np.hstack([value.reshape(3, -1) for value in model.constrain(points).values()])
    assert pytest.approx(expected, abs=1e-12) == program.values(points)[steps].T
