"""Stan's arithmetic and containers, where Python's or NumPy's would differ. Values are derived by hand."""

import math
import re
from functools import cache

import numpy as np
import pytest

import stanlite

INF, NAN = math.inf, math.nan
DECLARATIONS = "int zero, one, two, three, seven; real half; vector[4] v; matrix[2, 3] m; array[2, 3] real a;"
NUMBERS = {"zero": 0, "one": 1, "two": 2, "three": 3, "seven": 7, "half": 0.5}
DATA = NUMBERS | {"v": [10.0, 20, 30, 40], "m": [[1.0, 2, 3], [4, 5, 6]], "a": [[1.0, 2, 3], [4, 5, 6]]}

VALUES = {
    "-two ^ two": -4,
    "two ^ three ^ two": 512,
    "-[two, three] .^ two": [-4, -9],
    "[two, one] .^ three .^ two": [512, 1],
    "two ^ -one": 0.5,
    "three * three %/% two": 3,
    "seven % three * two": 2,
    "two * seven % three": 2,
    "[two, seven] ./ [one, two] .* [three, two]": [6, 7],
    "[[one, two], [zero, one]] * [[two, zero], [zero, one]] \\ [two, one]'": [3, 1],
    "three > two > one": 0,
    "two == one < three": 0,
    "!two + one": 1,
    "one / two": 0,
    "-seven / two": -3,
    "seven %/% -two": -3,
    "-seven % three": -1,
    "seven % -three": 1,
    "fmod(-seven, three)": -1,
    "(one ? one : half) / two": 0.5,
    "half / zero": INF,
    "-half / zero": -INF,
    "zero * half / zero": NAN,
    "half / -(zero * half)": -INF,
    "log(zero)": -INF,
    "sqrt(-one)": NAN,
    "zero ? v[seven] : half": 0.5,
    "zero && v[seven] > 0": 0,
    "one || seven %/% zero": 1,
    "two && three": 1,
    "[round(half), round(-half), round(two + half)]": [1, -1, 3],
    "[step(zero), int_step(zero)]": [1, 0],
    "variance([one, two, three])": 1,
    "v[two:three]": [20, 30],
    "v[three:two]": [],
    "v[seven:zero]": [],
    "v[:two] + v[three:]": [40, 60],
    "v[{three, one, three}][two:]": [10, 30],
    "m[{two, one}, {three, one}]": [[6, 4], [3, 1]],
    "m[two] * [one, zero, one]'": 10,
    "m[:, two]": [2, 5],
    "m[one:two][two]": [4, 5, 6],
    "{size(m), size(a), num_elements(a), size(half)}": [6, 2, 6, 1],
    "to_vector(m)": [1, 4, 2, 5, 3, 6],
    "to_array_1d(m)": [1, 4, 2, 5, 3, 6],
    "to_array_1d(a)": [1, 2, 3, 4, 5, 6],
    "[sum(v[two:one]), prod(v[two:one]), max(v[two:one]), log_sum_exp(v[two:one])]": [0, 1, -INF, -INF],
    "m[:, two:one] * v[two:one]": [0, 0],
    "dims(m[two:one]')": [3, 0],
    "normal_lpdf(v[two:one] | zero, one)": 0,
    "normal_lpdf(zero | zero, [one, one])": -math.log(2 * math.pi),
    "exponential_lpdf(half | two)": math.log(2) - 1,
    "gamma_lpdf(half | two, three)": math.log(4.5) - 1.5,
    "inv_gamma_lpdf(half | two, three)": math.log(72) - 6,
    "weibull_lpdf(one | two, two)": math.log(0.5) - 0.25,
    "neg_binomial_lpmf(zero | two, three)": 2 * math.log(0.75),
    "poisson_lccdf(zero | one)": math.log(1 - 1 / math.e),
    "(one + 2i) * (three - half * 1i) / to_complex(zero, one)": 5.5 - 4j,
    "(one, (half, v)).2.2[two]": 20,
}


@cache
def compiled_values():
    program = stanlite.check(
        f"data {{ {DECLARATIONS} }} generated quantities {{ {' '.join(f'print({text});' for text in VALUES)} }}"
    )
    lines = []
    for i, (message, text) in enumerate(zip(program.generated_quantities, VALUES, strict=True)):
        type_, shape = message.parts[0].type, list(np.shape(VALUES[text]))
        declared = f"array{shape} {type_.kind}" if type_.dims else f"{type_.kind}{shape or ''}"
        lines.append(f"{declared} value{i} = {text};")
    code = f"data {{ {DECLARATIONS} }} generated quantities {{ {' '.join(lines)} }}"
    values = stanlite.Model(code=code, data=DATA).constrain([], include_derived=True)
    return dict(zip(VALUES, values.values(), strict=True))


@pytest.mark.parametrize("text", VALUES)
def test_value_as_python_as_machine_code_and_folded(text):
    folded = re.sub(r"\w+", lambda word: str(NUMBERS.get(word[0], word[0])), text)
    types = {"a": "array[,] real"}
    values = [stanlite.evaluate(each, DATA, types=types) for each in (text, folded)]
    for value in (*values, compiled_values()[text]):
        assert np.shape(value) == np.shape(VALUES[text])
        np.testing.assert_allclose(value, VALUES[text], rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("v[zero]", "index 0 is out of range for `v`: it must be between 1 and 4"),
        ("v[-one]", "index -1 is out of range"),
        ("v[two:seven]", "index 7 is out of range"),
        ("v[zero:two]", "index 0 is out of range"),
        ("v[{one, seven}]", "index 7 is out of range"),
        ("m[three, one]", "index 3 is out of range for `m`: it must be between 1 and 2"),
        ("size(v[{seven}])", "index 7 is out of range"),
        ("v + v[one:one]", "the left side has size 4, but the right side has size 1"),
        ("m * v", "cannot multiply a matrix of size 2 x 3 by a vector of size 4"),
        ("{v, v[:two]}", "the items differ in size"),
        ("seven / zero", "integer division by zero"),
        ("seven % zero", "integer division by zero"),
        ("normal_lpdf(v | v[:two], one)", "has size 4, but .* has size 2"),
        ("normal_lpdf(one | zero, -half)", "normal_lpdf: sigma is -0.5, but must be positive"),
        ("log1m([zero, two])[one]", "log1m"),
        ("rep_vector(half, -one)", "-1"),
    ],
)
def test_a_failure_names_its_cause(text, words):
    with pytest.raises(stanlite.EvaluationError, match=words):
        stanlite.evaluate(text, DATA)
