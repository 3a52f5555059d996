"""The notes that the checker leaves on the tree."""

from dataclasses import replace

import pytest

from stanlite.errors import ProgramError
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_expression, parse_functions, parse_program, parse_statements
from stanlite.syntax.types import (
    COMPLEX_MATRIX,
    FUNCTION,
    INT,
    MATRIX,
    REAL,
    ROW_VECTOR,
    VECTOR,
    Signature,
    tuple_of,
)
from stanlite.typecheck.checker import (
    check_expression,
    check_library_function,
    check_program,
    check_statements,
)
from stanlite.typecheck.overloads import resolve_builtin, resolve_operator

VARIABLES = {
    "n": INT,
    "x": REAL,
    "v": VECTOR,
    "m": MATRIX,
    "cm": COMPLEX_MATRIX,
    "ns": INT.array(),
    "ms": MATRIX.array(2),
    "ts": tuple_of(INT, VECTOR).array(),
}


def checked(text, functions=""):
    return check_expression(parse_expression(text), VARIABLES, parse_functions(functions))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n / n", "int"),
        ("n %/% n", "int"),
        ("n ^ n", "real"),
        ("n + 2i", "complex"),
        ("x < n", "int"),
        ("-ns", "array[] int"),
        ("v' * v", "real"),
        ("v * v'", "matrix"),
        ("v' / m", "row_vector"),
        ("m \\ v", "vector"),
        ("cm * v", "complex_vector"),
        ("n ? n : x", "real"),
        ("n ? (n, 1i) : (x, n)", "tuple(real, complex)"),
        ("{{n}, {x}}", "array[,] real"),
        ("[]", "row_vector"),
        ("[n, 1i]", "complex_row_vector"),
        ("[v', cm[1]]", "complex_matrix"),
        ("v[ns]", "vector"),
        ("m[n]", "row_vector"),
        ("m[:, n]", "vector"),
        ("m[n, ns]", "row_vector"),
        ("m[ns, 2:]", "matrix"),
        ("m[ns][n]", "row_vector"),
        ("cm[n, n]", "complex"),
        ("cm[ns, n]", "complex_vector"),
        ("ms[n]", "array[] matrix"),
        ("ms[ns, n, n]", "array[] row_vector"),
        ("ms[:, :, n, n]", "array[,] real"),
        ("ts[ns][n].2", "vector"),
        ("sum(ns)", "int"),
        ("append_array(ns, {x})", "array[] real"),
        ("to_complex(v, n)", "complex_vector"),
        ("normal_lupdf(v | 0, 1) + normal_rng(0, 1) + target()", "real"),
    ],
)
def test_type_of_expression(text, expected):
    assert str(checked(text).type) == expected


@pytest.mark.parametrize(
    ("call", "params"),
    [("f(n)", "real"), ("f(1i)", "complex"), ("f(n, n)", "int, real"), ("f((n, n))", "tuple(real, int)")],
)
def test_fewest_promotions_win(call, params):
    headings = [
        *("complex a", "real a", "real a, real b", "int a, real b", "int a, complex b"),
        *("tuple(real, real) a", "tuple(real, int) a"),
    ]
    resolved = checked(call, "".join(f"real f({heading}) {{ return 1; }}" for heading in headings))
    assert ", ".join(map(str, resolved.signature.params)) == params
    assert resolved.user_defined


def test_user_overloads_compete_with_built_ins():
    functions = "real sum(array[] complex_vector z) { return 0; } real sum(vector v) { return 0; }"
    assert [checked(f"sum({arg})", functions).user_defined for arg in ("{v}", "v", "m")] == [
        True,
        True,
        False,
    ]


def test_operators_ignore_user_overloads():
    with pytest.raises(ProgramError, match="cannot multiply"):
        checked("v * v", "real multiply(vector a, vector b) { return 0; }")


def test_data_arguments_take_part_in_choosing():
    program = """functions { real f(data real x) { return 1; } real f(complex x) { return 2; } }
        parameters { real p; } model { target += f(1.5); target += f(p); }"""
    model = check_program(parse_program(program)).model
    assert [stmt.value.signature.params[0].kind for stmt in model] == ["real", "complex"]


def test_resolving_built_ins():
    assert resolve_builtin("multiply", (INT, VECTOR), False) == Signature((REAL, VECTOR), VECTOR)
    assert resolve_builtin("multiply", (VECTOR, VECTOR), False) is None
    assert resolve_builtin("int_divide", (INT, INT), False) is None
    assert resolve_builtin("keeps", (VECTOR, INT), True) == Signature((VECTOR, INT), INT)
    assert resolve_operator("%/%", (INT, INT)) == ("int_divide", Signature((INT, INT), INT))
    assert resolve_operator("/", (ROW_VECTOR, MATRIX))[0] == "mdivide_right"


def test_tilde_has_its_density():
    functions = parse_functions("real own_lpmf(int y) { return 0; } real own_lpdf(real y) { return 0; }")
    stmts = check_statements(
        parse_statements("v ~ normal(0, x); n ~ own(); x ~ own();"), VARIABLES, functions
    )
    densities = [stmt.density for stmt in stmts]
    assert densities == [
        parse_expression(text) for text in ("normal_lupdf(v | 0, x)", "own_lupmf(n |)", "own_lupdf(x |)")
    ]
    assert densities[0].signature == Signature((VECTOR, REAL, REAL), REAL)
    assert [density.user_defined for density in densities] == [False, True, True]


def test_callback_is_chosen_by_the_forwarded_arguments():
    functions = "vector f(real t, vector y) { return y; } vector f(real t, vector y, real k) { return y; }"
    call = checked("ode_rk45(f, v, 0, ns, n)", functions)
    assert call.signature == Signature((FUNCTION, VECTOR, REAL, REAL.array(), REAL), VECTOR.array())
    assert (call.args[0].type, call.args[0].signature) == (FUNCTION, Signature((REAL, VECTOR, REAL), VECTOR))


def test_sliced_array_and_tuples_are_promoted_for_callbacks():
    functions = """real part(array[] real y, int a, int b) { return 0; }
        real like(vector t, real s) { return 0; } matrix cov(int n, real s) { return [[s]]; }"""
    assert checked("reduce_sum(part, ns, 1)", functions).signature.params == (FUNCTION, REAL.array(), INT)
    call = checked("laplace_marginal(like, (n,), 1, cov, (n, n))", functions)
    assert call.signature.params == (FUNCTION, tuple_of(REAL), INT, FUNCTION, tuple_of(INT, REAL))


def test_checking_again_keeps_roles_and_renews_types():
    first = check_program(parse_program("data { real y; } model { y ~ normal(0, 1); target += y; }"))
    changed = replace(
        first,
        data=parse_program("data { vector[2] y; }").data,
        model=tuple(replace(stmt, role=ast.Role.LIKELIHOOD) for stmt in first.model),
    )
    tilde, increment = check_program(changed).model
    assert tilde.role is increment.role is ast.Role.LIKELIHOOD
    assert tilde.density.signature.params[0] == increment.value.type == VECTOR


def test_fragments_may_assign_their_variables_which_count_as_data():
    functions = parse_functions("real f(data real a) { return a; }")
    declare, assign = check_statements(
        parse_statements("real<lower=0> y = x; x = f(y);"), VARIABLES, functions
    )
    assert declare.value.type == assign.value.type == REAL


def test_library_text_has_its_freedoms():
    body = """{ matrix[1, 1] rows = reshape_matrix(v, 1, 1); jacobian += normal_rng(0, 1);
        return keeps(v, rows) + keeps() ? normal_lupdf(v | 0, rows(rows)) : 0; }"""
    (function,) = parse_functions(f"real f(vector v) {body}")
    assert check_library_function(function).body.body[-1].value.type == REAL
    with pytest.raises(ProgramError, match="there is no function `reshape_matrix`"):
        check_program(ast.Program(functions=(function,)))


def test_long_sums_are_checked_and_endless_nesting_is_refused():
    total = nested = ast.Variable("x")
    for _ in range(30_000):
        total, nested = ast.Binary("+", total, ast.IntLiteral(1)), ast.Unary("-", nested)
    assert check_expression(total, VARIABLES).type == REAL
    with pytest.raises(ProgramError, match="nested too deeply"):
        check_expression(nested, VARIABLES)
