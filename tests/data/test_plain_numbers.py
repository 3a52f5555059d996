import numpy as np
import pytest

from stanlite.compiler.fragments import evaluate_expression
from stanlite.data.plain_numbers import plain_number
from stanlite.syntax.parser import parse_expression
from stanlite.syntax.types import INT, MATRIX, REAL
from stanlite.typecheck.checker import check_expression

VALUES = {"n": 7, "off": 0, "k": np.array([3, 1, 4]), "m": np.zeros((2, 5)), "x": 0.5}
VALUES |= {"table": np.array([[1, 2], [3, 5]]), "none": np.zeros(0, int)}
TYPES = {
    "n": INT,
    "off": INT,
    "k": INT.array(),
    "m": MATRIX,
    "x": REAL,
    "table": INT.array(2),
    "none": INT.array(),
}


def typed(text):
    return check_expression(parse_expression(text), TYPES, ())


@pytest.mark.parametrize(
    "text",
    [
        "off ? n %/% off : -n %/% 2",
        "(off && k[9]) + (n > x || k[9]) + (n && 2)",
        "sum(k) * k[k[2] + 2] - cols(m) + max(n, 9) % 4",
        "!off ? 1 : x",
        "sum(table[:, 2]) - table[2, 1] + max(table[1]) + sum(none)",
    ],
)
def test_it_agrees_with_generated_code(text):
    assert repr(plain_number(typed(text), VALUES)) == repr(evaluate_expression(typed(text), VALUES))


@pytest.mark.parametrize(
    "text",
    [
        "k[0]",
        "k[4]",
        "n %/% off",
        "n * 1000000000",
        "x * 3",
        "size(k[k])",
        "size(k[2:])",
        "k[4] > 0",
        "table[1, 3]",
    ],
)
def test_faults_and_all_else_are_left_to_generated_code(text):
    assert plain_number(typed(text), VALUES) is None
