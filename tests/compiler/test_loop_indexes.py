"""Loop indexes and bounds in generated code."""

import stanlite
from stanlite.compiler import ir
from stanlite.compiler.naming import Names


def test_a_real_never_takes_the_name_of_a_finished_index():
    names, index = Names(set()), ir.Var("d", False)
    used = names[index]
    names.release(index)
    assert names[ir.Var("d", True)] != used


def test_a_bound_that_is_the_size_of_an_assigned_variable_gives_a_counted_loop():
    model = stanlite.Model(
        code="""
        parameters { real x; }
        model { vector[3] v; for (i in 1:rows(v)) v[i] = i * x; target += v; }
        """
    )
    assert "while going" not in model.python_code
    assert model.log_density([2.0]) == 12
