"""The subset means the same as Python and as machine code, and what is outside it is refused."""

import itertools
import math
import random

import numpy as np
import pytest

from stanlite_runtime.jit import pieces
from stanlite_runtime.jit.native import compile_routine, compile_source
from stanlite_runtime.primitives import fma, simd
from stanlite_runtime.subset import Ints, Reals, routine
from stanlite_runtime.subset.interpreted import run_source
from stanlite_runtime.subset.routines import NestingError, SubsetError

pytestmark = pytest.mark.filterwarnings("error")
INF, NAN = math.inf, math.nan
TABLE = (1.0, -2.0, 0.5, 4.0)


@pytest.fixture(params=["python", "native", "native, run once", "native, in pieces"])
def define(request, monkeypatch):
    """The function `f` of a module's text."""

    def build(text):
        if request.param == "python":
            return run_source(text)["f"]
        if "pieces" in request.param:
            monkeypatch.setattr(pieces, "PIECE_LINES", 3 + len(text) % 7)
            text += "\n# Cached apart from the whole."
        return compile_source(text, ["f"], once="once" in request.param).function("f")

    return build


@pytest.fixture(params=["python", "native"])
def mode(request):
    return compile_routine if request.param == "native" else lambda function: function


@routine
def quotients(R: Reals, a: float, n: int) -> tuple[float, float, float]:
    R[0] /= a
    R[1] = R[1] * R[1]
    a /= 0.0
    return n / n, a, R[2] / R[3]


def test_division_and_overflow_follow_ieee(mode):
    memory = np.array([3.0, 1e300, -1.0, 0.0])
    np.testing.assert_equal(mode(quotients)(memory, np.float64(-0.0), np.int64(0)), (NAN, NAN, -INF))
    assert list(memory[:2]) == [-INF, INF]


@routine
def is_even(n: int) -> bool:
    return True if n == 0 else is_odd(n - 1)


@routine
def is_odd(n: int) -> bool:
    return n != 0 and is_even(n - 1)


def test_routines_call_each_other_recursively(mode):
    assert [mode(is_even)(n) for n in (0, 7, 10)] == [True, False, True]


@routine(inline=True)
def swapped(a: int, b: float, flag: bool) -> tuple[float, int, bool]:
    return b, a, not flag


@routine
def uses_tables(I: Ints, x: float) -> float:
    total = 0.0
    for c in TABLE:
        if c < 0.0:
            continue
        if c > x:
            break
        total = total * x + c
    y, I[0], flag = swapped(len(TABLE), TABLE[I[1]], False)
    return total + y + TABLE[-1] + flag


def test_tables_and_tuples(mode):
    ints = np.array([0, 1])
    assert mode(uses_tables)(ints, 2.0) == 2.5 - 2.0 + 4.0 + 1
    assert ints[0] == 4


@routine(exact=True)
def rounding_errors(a: float, b: float) -> tuple[float, float]:
    product = a * b
    return a * b - 1.0, fma(a, b, -product)


def test_exact_routines_round_each_operation(mode):
    assert mode(rounding_errors)(1 + 2.0**-30, 1 - 2.0**-30) == (0.0, -(2.0**-60))


def test_a_routine_may_be_defined_inside_a_function(mode):
    scale = 3.0

    @routine
    def scaled_sum(R: Reals, n: int) -> float:
        total = 0.0
        for i in simd(1, n):
            total += scale * R[i]
        return total

    assert mode(scaled_sum)(np.arange(100.0), 100) == 3 * 4950


def test_int_saturates(define):
    f = define("def f(x: float) -> int:\n    return int(x)")
    assert [f(x) for x in (NAN, INF, -INF, 1e19, -2.9)] == [0, 2**63 - 1, -(2**63), 2**63 - 1, -2]


def test_an_unset_local_is_zero(define):
    f = define("""
def f(n: int) -> float:
    '''A docstring.'''
    if n > 5:
        x = 2.5
        k = 7
    else:
        pass  # A comment.
    return x + k
""")
    assert (f(0), f(6)) == (0.0, 9.5)


def test_a_local_widens_to_all_that_it_is_given(define):
    f = define("""
def f(n: int) -> float:
    total = 0
    count = n < 0
    for i in range(n):
        if i:
            total += last
        last = i / 2
        count += 2
    return total + count
""")
    assert f(4) == 0.5 + 1.0 + 8


def test_loops_keep_pythons_meaning(define):
    f = define("""
def f(n: int) -> int:
    total = 0
    for i in range(n, -1, -3):
        n = 0
        total = total * 10 + i
        i = 50
    for j in range(2, 9, 4):
        pass
    a, b = 1, 2
    while True:
        a, b = b, a + b
        if a < 20:
            continue
        break
    return total * 10000 + i * 100 + j + a
""")
    assert f(7) == 741 * 10000 + 5000 + 6 + 21


def test_unneeded_operands_are_not_evaluated(define):
    f = define("""
def tick(I: Ints) -> int:
    I[0] += 1
    return I[0]

def f(I: Ints, n: int) -> int:
    if n > 0 and tick(I) or n < -5 < tick(I):
        return tick(I) if n > 1 else I[100000000000] if n > 1 else 7
    return I[0]
""")
    assert [f(np.zeros(1, np.int64), n) for n in (0, 1, 2, -6)] == [0, 7, 2, 7]


def test_a_long_sum_and_a_long_chain_of_branches(define):
    cases = "".join(f"    elif n == {k}:\n        return {k * k}\n" for k in range(1, 90))
    f = define(f"def f(n: int) -> int:\n    if n < 0:\n        return 0\n{cases}    return {'n + ' * 400}1")
    assert (f(80), f(100)) == (6400, 40001)


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice(["a", "b", "x", "p", "3", "-2", "0.5", "True"])
    form = rng.choice(
        [
            *(f"({{}} {sign} {{}})" for sign in ["+", "-", "*", "<", ">=", "==", "!=", "and", "or"]),
            *(f"(int({{}}) {sign} int({{}}))" for sign in "&|^"),
            *("(int({}) // (2 * b + 1))", "(int({}) % (2 * b + 1))", "(int({}) % 4)", "(int({}) >> 1)"),
            *("({} if {} else {})", "({} < {} <= {})", "(({} < a) & ({} > b) | p)", "({} / 4)"),
            *("(not {})", "(-{})", "abs({})", "min({}, {})", "max({}, {}, {})", "float({})"),
        ]
    )
    return form.format(*(random_expression(rng, rng.randrange(depth)) for _ in range(3)))


def test_random_expressions_have_the_value_that_python_gives(define):
    rng = random.Random(4)
    expressions = [random_expression(rng, 4) for _ in range(300)]
    body = "".join(f"    R[{i}] = {expression}\n" for i, expression in enumerate(expressions))
    f = define(f"def f(R: Reals, a: int, b: int, x: float, p: bool) -> None:\n{body}")
    reference = eval(f"lambda a, b, x, p: [{', '.join(expressions)}]")
    for arguments in itertools.product([-7, 0, 2], [-3, 0, 5], [-1.5, 0.0], [False, True]):
        found = np.zeros(len(expressions))
        f(found, *arguments)
        assert list(found) == reference(*arguments)


def random_block(rng, depth, indent, in_loop):
    lines = []
    for _ in range(rng.randint(1, 3)):
        a, b, c = (rng.choice("uvw") for _ in range(3))
        choice = rng.randrange(6 if depth else 3)
        if choice < 2:
            lines.append(f"{indent}{a} = ({b} * 3 + {c} + 1) % 101")
        elif choice == 2:
            leave = rng.choice(["break", "continue"]) if in_loop else f"return {b}"
            lines.append(f"{indent}if {a} % 7 == 0:\n{indent}    {b} += 1\n{indent}    {leave}")
        elif choice == 3:
            lines += [
                f"{indent}for {a} in range({rng.choice([b + ' % 4', '2'])}):",
                random_block(rng, depth - 1, indent + " ", True),
            ]
        else:
            lines += [f"{indent}if {a} < {b}:", random_block(rng, depth - 1, indent + " ", in_loop)]
            if choice == 4:
                lines += [f"{indent}else:", random_block(rng, depth - 1, indent + " ", in_loop)]
    return "\n".join(lines)


@pytest.mark.parametrize("seed", range(12))
def test_random_control_flow_has_the_value_that_python_gives(define, seed):
    rng = random.Random(seed)
    blocks = "\n".join(random_block(rng, 3, " ", False) for _ in range(3))
    text = f"def f(u: int, v: int, w: int) -> int:\n{blocks}\n return u + 200 * v + 40000 * w"
    reference = {}
    exec(text, reference)
    f = define(text)
    for arguments in itertools.product([1, 2, 31], [3, 10, 55], [6, 15]):
        assert f(*arguments) == reference["f"](*arguments)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("return x ** 2", "Pow"),
        ("return R[x]", "expected int, found float"),
        ("return y", "y is neither"),
        ("return math.exp(x)", "global name"),
        ("return f(x)", "takes 2 arguments"),
        ("return R", "cannot mix"),
        ("return 'a'", "not in the subset"),
        ("for i in range(0, 4, int(x)): pass", "constant, nonzero step"),
        ("a, b = x", "not a tuple"),
        ("assert x", "not in the subset"),
    ],
)
def test_what_is_outside_the_subset_is_refused_with_its_line(statement, cause):
    with pytest.raises(SubsetError, match=f":3: in f: .*{cause}"):
        compile_source(f"\ndef f(R: Reals, x: float) -> float:\n    {statement}\n    return x", ["f"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from os import getcwd", "only imports from stanlite_runtime"),
        ("from stanlite_runtime.primitives import absent", "cannot import absent"),
        ("X = print(1)", "a constant is"),
        ("def f(x) -> int:\n    return 1", "must annotate"),
        ("def f(x: int) -> int:\n    x = 1", "without a `return`"),
        ("def g() -> None:\n    pass", "no function called f"),
        ("def f(:", "<generated>:1"),
    ],
)
def test_a_bad_module_is_refused(text, cause):
    with pytest.raises(SubsetError, match=cause):
        compile_source(text, ["f"])


def test_deep_loops_compile_but_python_mode_names_its_limit():
    loops = "".join(f"{' ' * depth}for i in range(n):\n" for depth in range(1, 25))
    text = f"def f(n: int) -> int:\n k = 0\n{loops}{' ' * 25}k += 5\n return k"
    assert compile_source(text, ["f"]).function("f")(1) == 5
    with pytest.raises(NestingError, match="20 nested loops"):
        run_source(text)


@pytest.mark.parametrize("start", ["6", "1", "0", "True", "False"])
@pytest.mark.parametrize("update", ["flag &= {}", "flag |= {}", "flag = int(flag & {})", "flag = flag | {}"])
def test_flags_gathered_in_a_loop(start, update):
    changes = [update.format(change) for change in ("((i >= 0) & (i < 20))", "(i != 30)", "(I[i] + 4)")]
    text = f"""
def f(I: Ints, n: int, mixed: bool) -> int:
    flag = {start}
    for i in range(n):
        if mixed:
            {changes[2 if start == "6" else 1]}
        else:
            {changes[0]}
    return flag
"""
    reference = {"Ints": Ints}
    exec(text, reference)
    f, ints = compile_source(text, ["f"]).function("f"), np.arange(40) % 2
    for n, mixed in itertools.product([0, 1, 20, 21, 40], [False, True]):
        assert f(ints, n, mixed) == reference["f"](ints, n, mixed)
