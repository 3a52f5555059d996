import numpy as np
import pytest

from stanlite.compiler.fragments import evaluate_expression
from stanlite.data.plain_numbers import plain_number
from stanlite.syntax.parser import parse_expression
from stanlite.syntax.types import INT, MATRIX, REAL
from stanlite.typecheck.checker import check_expression

VALUES = {"n": 7, "off": 0, "k": np.array([3, 1, 4]), "m": np.zeros((2, 5)), "x": 0.5}
TYPES = {"n": INT, "off": INT, "k": INT.array(), "m": MATRIX, "x": REAL}


def typed(text):
    return check_expression(parse_expression(text), TYPES, ())


@pytest.mark.parametrize(
    "text",
    [
        "off ? n %/% off : -n %/% 2",
        "(off && k[9]) + (n > x || k[9]) + (n && 2)",
        "sum(k) * k[k[2] + 2] - cols(m) + max(n, 9) % 4",
        "!off ? 1 : x",
    ],
)
def test_it_agrees_with_generated_code(text):
    assert repr(plain_number(typed(text), VALUES)) == repr(evaluate_expression(typed(text), VALUES))


@pytest.mark.parametrize(
    "text", ["k[0]", "k[4]", "n %/% off", "n * 1000000000", "x * 3", "size(k[k])", "size(k[2:])", "k[4] > 0"]
)
def test_faults_and_all_else_are_left_to_generated_code(text):
    assert plain_number(typed(text), VALUES) is None
