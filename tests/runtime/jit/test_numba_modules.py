"""numba gives a generated module the meaning that Python mode and the direct translator give it."""

import inspect
import math
import os
import subprocess
import sys

import numpy as np
import pytest

from stanlite_runtime import primitives
from stanlite_runtime.jit import numba_modules
from stanlite_runtime.jit.operations import OPERATIONS
from stanlite_runtime.subset.interpreted import run_source
from tests.support.shared import ROOT

INF, NAN = math.inf, math.nan
PRIMITIVES = {
    name: value
    for name, value in inspect.getmembers(primitives, inspect.isfunction)
    if value.__module__ == primitives.__name__ and name[0] != "_" and not name.endswith("simd")
}


def compiled(text):
    return numba_modules.compile_source(text, ["f"]).function("f")


def test_every_primitive_compiles_and_those_on_numbers_give_their_values():
    lines, expected = [], {}
    for position, (name, function) in enumerate(PRIMITIVES.items()):
        hints = zip(OPERATIONS[name].parameters, function.__annotations__.values(), strict=False)
        kinds = [kind or ("float" if hint is float else "Reals") for kind, hint in hints]
        call = f"{name}({', '.join(f'a_{kind}' for kind in kinds)})"
        try:
            expected[position] = function(*({"float": 0.75, "int": 3}[kind] for kind in kinds))
            lines.append(f"out[{position}] = {call}")
        except (KeyError, primitives.SubsetError):  # It works on addresses, and must not run on these.
            lines.append(f"if not a_bool: {call}")
    text = (
        f"from stanlite_runtime.primitives import {', '.join(PRIMITIVES)}\n"
        "def f(out: Reals, a_float: float, a_int: int, a_bool: bool, a_Reals: Reals, a_Ints: Ints) -> int:\n"
    ) + "".join(f"    {line}\n" for line in [*lines, "return 0"])
    out = np.zeros(len(PRIMITIVES))
    compiled(text)(out, 0.75, 3, True, 0, 0)
    assert len(expected) > 40
    np.testing.assert_allclose(out[list(expected)], [float(x) for x in expected.values()], rtol=1e-15)


def test_arithmetic_is_ieee_and_rounds_each_operation():
    text = """
from stanlite_runtime.primitives import simd
def f(out: Reals, a: float, b: float, zero: float) -> int:
    out[0], out[1], out[2] = a * b - 1.0, a / zero, -zero
    for i in simd(int(100 * a + 0.5) * 10):
        out[3] += a
    out[4], out[5] = int(a / zero), int(zero / zero)
    out[6], out[7] = max(zero / zero, a), max(a, zero / zero)
    return 0
"""
    out, total = np.zeros(8), 0.0
    for _ in range(100):
        total += 0.1
    compiled(text)(out, 0.1, 10.0, 0.0)
    assert repr(out.tolist()) == repr([0.0, INF, -0.0, total, 2.0**63, 0.0, NAN, 0.1])


def test_a_local_starts_at_zero_and_widens():
    text = """
ONE = 1
def f(n: int) -> float:
    total += 0.5
    if n > 5:
        extra = 2.25
    flag = True
    for i in range(n):
        total += last + extra
        last = ONE
        last *= i
        flag = flag + ONE
    return total + flag
"""
    assert [compiled(text)(n) for n in (0, 3, 6)] == [1.5, 5.5, 0.5 + 10 + 6 * 2.25 + 7]


def test_functions_call_each_other_by_name_and_by_address():
    text = """
from stanlite_runtime.primitives import call_back
def f(n: int) -> int:
    return 1 if n == 0 else call_back(odd, n - 1, 0, 0)
def odd(n: int, a: int, b: int) -> int:
    return 0 if n == 0 else f(n - 1)
"""
    assert [compiled(text)(n) for n in (0, 1, 100, 101)] == [1, 0, 1, 0]


def test_loops_nest_more_deeply_than_python_allows():
    inner = """
for a in range(n):
    k = a
    while k > 0:
        k -= 2
        if k == 1:
            for b in range(a - 1, -1, -1):
                total = total * 3 + b
        else:
            total += 1
    for c in range(1, a):
        total += c
""".splitlines()

    def nested(depth):
        lines = [" " * level + f"for i{level} in range(once):" for level in range(depth)]
        lines += [*(" " * depth + line for line in inner), "return total"]
        return "def f(n: int, once: int) -> int:\n" + "".join(f" {line}\n" for line in lines)

    expected = run_source(nested(0))["f"](6, 1)
    assert [compiled(nested(depth))(6, 1) for depth in (18, 22)] == [expected] * 2


def test_a_later_process_finds_the_code_on_disk(tmp_path):
    script = f"""
import sys
sys.path[:0] = [{str(ROOT / "runtime")!r}]
from numba.core import event
from stanlite_runtime.jit.numba_modules import compile_source
text = "from stanlite_runtime.gamma import lgamma\\ndef f(x: float) -> float: return lgamma(x)"
with event.install_recorder("numba:compile") as compiles:
    print(compile_source(text, ["f"]).function("f")(5.0), bool(compiles.buffer))
"""
    command, environment = [sys.executable, "-c", script], os.environ | {"STANLITE_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.check_output(command, env=environment, text=True).split() for _ in range(2)]
    assert [float(value) for value, _ in runs] == pytest.approx([math.log(24)] * 2)
    assert [has_compiled for _, has_compiled in runs] == ["True", "False"]
