"""Each piece of work here would take hours, or for ever."""

import numpy as np
import pytest

import stanlite
from stanlite.compiler import kernels
from tests.support.interrupts import ctrl_c

FUNCTIONS = """functions {
  real branching(real x, int n) { return n == 0 ? x : sin(branching(x, n - 1) + branching(x + 1, n - 1)); }
  vector spin(real t, vector y, real rate) { return rate * [y[2], -y[1]]'; }
}"""
# Quick where x is below 1.
SLOW = {
    "while": "while (x > 1) z = sin(z + x);",
    "loops": "if (x > 1) for (i in 1:N) for (j in 1:(N %/% 10000)) z = sin(z + x);",
    "recursion": "z = branching(x, x > 1 ? 60 : 1);",
    "solver": "z = ode_rk45_tol(spin, [1, 0]', 0, {1.0}, 1e-9, 1e-9, N, x > 1 ? 1e12 : x)[1, 1];",
}


def model_of(statement):
    blocks = (
        f"data {{ int N; }} parameters {{ real x; }} model {{ real z = 0; {statement} x ~ normal(z, 1); }}"
    )
    return stanlite.Model(code=FUNCTIONS + blocks, data={"N": 2_000_000_000})


@pytest.mark.parametrize("kind", SLOW)
def test_a_density_that_was_quick_until_now_stops_and_works_again(kind):
    model = model_of(SLOW[kind])
    before = [model.log_density([0.5]) for _ in range(3)]
    for points in ([2.0], [[0.5], [2.0]]):
        model.log_density([[0.5]] * 3)
        with ctrl_c(), pytest.raises(KeyboardInterrupt):
            model.log_density(points)
    assert [model.log_density([0.5]) for _ in range(3)] == before


@pytest.mark.parametrize("points", [[2.0], [[0.5]] * 500 + [[2.0]]], ids=["point", "batch"])
def test_a_row_with_far_more_steps_than_before_moves_to_where_it_can_be_stopped(points, monkeypatch):
    monkeypatch.setattr(kernels, "_MOMENT", 1e6)
    monkeypatch.setattr(kernels, "_LONGEST_DIRECT_ROW", 1e6)
    loop = "int n = 0; while (x > 1 && n < 200) n += 1; target += n;"
    model, moved = stanlite.Model(code=f"parameters {{ real x; }} model {{ {loop} }}"), []
    model.log_density([0.5]), model.log_density([[0.5]])
    monkeypatch.setattr(kernels, "interruptibly", lambda work: (moved.append(1), work())[1])
    model.log_density([0.5]), model.log_density([[0.5]] * 500)
    assert not moved
    assert np.max(model.log_density(points)) == 200 and len(moved) == 1


def test_a_batch_on_threads_and_the_optimiser_stop():
    model = model_of(SLOW["while"])
    model.log_density([[0.5]]), model.optimize(inits=0)
    with ctrl_c(), pytest.raises(KeyboardInterrupt):
        model.log_density(np.full((8, 1), 2.0), threads=2)
    with ctrl_c(), pytest.raises(KeyboardInterrupt):
        model.optimize(inits={"x": 2.0})


def test_a_long_batch_of_quick_rows_stops():
    code = "data { int N; } parameters { real x; } model { real z = 0; for (i in 1:N) z = sin(z + x); target += z; }"
    model = stanlite.Model(code=code, data={"N": 100_000})
    model.log_density(np.zeros((2, 1)))
    with ctrl_c(), pytest.raises(KeyboardInterrupt):
        model.log_density(np.ones((1_000_000, 1)))


def test_a_density_divided_among_threads_stops():
    loop = "for (n in 1:N) { real z = y[n] * x; while (z > 1) z += sin(z)^2 / z^2; target += z; }"
    code = f"data {{ int N; vector[N] y; }} parameters {{ real x; }} model {{ {loop} }}"
    model = stanlite.Model(code=code, data={"N": 1000, "y": np.arange(1000) == 999})
    assert [model.log_density([0.5], threads=2) for _ in range(3)] == [0.5] * 3
    with ctrl_c(), pytest.raises(KeyboardInterrupt):  # Only the second thread's share is endless.
        model.log_density([2.0], threads=2)


def test_transformed_data_and_generated_quantities_stop():
    loop = "real {0} = 0; while ({1} > 1) {0} = sin({0} + 1);"
    model = stanlite.Model(
        code=f"""data {{ real d; }} transformed data {{ {loop.format("a", "d")} }} parameters {{ real x; }}
        generated quantities {{ {loop.format("b", "x")} }}""",
        data={"d": 0},
    )
    model.constrain([0.0], include_derived=True)
    with ctrl_c(), pytest.raises(KeyboardInterrupt):
        model.with_data({"d": 2})
    with ctrl_c(), pytest.raises(KeyboardInterrupt):
        model.constrain([2.0], include_derived=True)


def test_a_call_that_runs_out_of_steps_is_done_again_in_full(monkeypatch, capsys):
    monkeypatch.setattr(kernels, "_MOMENT", 1e-4)
    loop = "int n = 0; while (n < x) n += 1; target += n;"
    model = stanlite.Model(code=f"parameters {{ real x; }} model {{ {loop} }}")
    counts = [1.0, 1.0, 1.0, 5e6, 1.0, 2.0, 5e6, 3.0]
    assert [model.log_density([count]) for count in counts] == counts
    model.log_density(np.ones((5, 1)))
    assert model.log_density(np.array(counts)[:, None]).tolist() == counts
    printing = stanlite.Model(code=f'parameters {{ real x; }} model {{ print("here"); {loop} }}')
    assert [printing.log_density([count]) for count in counts] == counts
    assert capsys.readouterr().out == "here\n" * len(counts)
