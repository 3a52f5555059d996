import random
import re

import pytest

from stanlite.errors import ProgramError
from stanlite.syntax.formatter import format_source
from stanlite.syntax.lexer import scan
from stanlite.syntax.parser import parse_program
from tests.support.syntax import EVERYTHING

WORDS = [token.text for token in scan(EVERYTHING, "").tokens]


def test_layout_does_not_depend_on_the_spacing_given():
    assert format_source(" ".join(WORDS)) == EVERYTHING
    assert format_source("\n".join(WORDS)) == EVERYTHING


def test_comments_blank_lines_and_parentheses_stay():
    text = "# top\n\n\nmodel{ // opens\n\nx=(a*b)+ /* mid */ c;// ends\n\n\n"
    text += "/* two\n   lines */\ny=1;\n//last\n\n}\n//end"
    assert format_source(text) == (
        "// top\n\nmodel { // opens\n  x = (a * b) + /* mid */ c; // ends\n\n"
        "  /* two\n     lines */\n  y = 1;\n  //last\n}\n//end\n"
    )


def test_includes_stay_as_lines(tmp_path):
    (tmp_path / "a.stan").write_text("// inner\nreal a;")
    (tmp_path / "m.stan").write_text("model { }")
    text = "data { #include a.stan\nreal b; }\n#include   <m.stan> // why\n"
    expected = "data {\n  #include a.stan\n  real b;\n}\n#include <m.stan> // why\n"
    assert format_source(text, include_paths=[tmp_path]) == expected


def test_long_lines_break_at_the_loosest_places():
    terms = " + ".join(f"coefficient_{i} * predictor_{i}" for i in range(3))
    assert format_source(f"model {{ y ~ normal({terms}, sigma); }}").splitlines()[1:-1] == [
        "  y ~ normal(coefficient_0 * predictor_0 + coefficient_1 * predictor_1",
        "             + coefficient_2 * predictor_2, sigma);",
    ]


def test_comments_anywhere_are_kept_in_order_and_formatting_is_idempotent():
    generator, program = random.Random(3), parse_program(EVERYTHING)
    gaps = [" "] * 12 + ["\n", "\n\n", " // c{}\n", " /* c{} */ ", "\n/* c{}\n  more */", "\n\n// c{}\n\n"]
    for _ in range(40):
        text = "".join(generator.choice(gaps).format(i) + word for i, word in enumerate(WORDS))
        formatted = format_source(text)
        assert re.findall(r"c\d+", formatted) == re.findall(r"c\d+", text)
        assert parse_program(formatted) == program
        assert format_source(formatted) == formatted


def test_a_file_of_functions():
    assert format_source("real f(){return 1;}", "lib.stanfunctions") == "real f() {\n  return 1;\n}\n"


def test_a_syntax_error_is_reported():
    with pytest.raises(ProgramError, match="expected `;`"):
        format_source("model { x = 1 }")
