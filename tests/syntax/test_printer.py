import math
import random

import pytest

from stanlite.errors import ProgramError
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_expression, parse_program, parse_statements
from stanlite.syntax.printer import print_expression, print_statement
from tests.support.syntax import EVERYTHING

OPERATORS = [
    "||",
    "&&",
    "==",
    "!=",
    "<",
    "<=",
    ">",
    ">=",
    "+",
    "-",
    "*",
    "/",
    "%",
    ".*",
    "./",
    "%/%",
    "\\",
    "^",
    ".^",
]


def random_expression(generator, depth):
    def part():
        return random_expression(generator, depth - 1)

    if depth == 0:
        return generator.choice([ast.Variable("x"), ast.IntLiteral(2), ast.RealLiteral(0.5)])
    match generator.randrange(8):
        case 0 | 1:
            return ast.Unary(generator.choice("-+!'"), part())
        case 2:
            return ast.Conditional(part(), part(), part())
        case 3:
            return ast.Indexed(part(), (part(),))
        case 4:
            return ast.Member(ast.Unary("-", part()), 1)
    return ast.Binary(generator.choice(OPERATORS), part(), part())


def parsed_or_none(text):
    try:
        return parse_expression(text)
    except ProgramError:
        return None


def test_every_parenthesis_is_needed_and_none_is_missing():
    generator = random.Random(2)
    for _ in range(200):
        tree = random_expression(generator, 3)
        text = print_expression(tree)
        assert parse_expression(text) == tree
        opened = []
        for i, character in enumerate(text):
            if character == "(":
                opened.append(i)
            elif character == ")":
                j = opened.pop()
                assert parsed_or_none(f"{text[:j]} {text[j + 1 : i]} {text[i + 1 :]}") != tree


def test_a_whole_program_round_trips():
    program = parse_program(EVERYTHING, strict=True)
    assert parse_program(str(program), strict=True) == program


@pytest.mark.parametrize(
    ("tree", "text"),
    [
        (ast.Binary("^", ast.RealLiteral(-2.0), ast.IntLiteral(2)), "(-2.0) ^ 2"),
        (ast.RealLiteral(0.1 + 0.2), "0.30000000000000004"),
        (ast.RealLiteral(1000.0, text="1e3"), "1e3"),
        (ast.RealLiteral(2.0, text="1e3"), "2.0"),
        (ast.RealLiteral(-math.inf), "negative_infinity()"),
    ],
)
def test_made_up_literals_keep_their_values(tree, text):
    assert print_expression(tree) == text


def test_an_else_stays_with_its_own_if():
    x = ast.Variable("x")
    inner = ast.While(x, ast.If(x, ast.Break()))
    printed = print_statement(ast.If(x, inner, ast.Continue()))
    assert parse_statements(printed) == (ast.If(x, ast.Block((inner,)), ast.Continue()),)
