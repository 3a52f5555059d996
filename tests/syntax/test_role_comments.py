"""`// @prior` and `// @likelihood`, from the text to the tree and back."""

import warnings
from dataclasses import replace

import pytest

import stanlite
from stanlite import ProgramError
from stanlite.syntax import ast
from stanlite.syntax.formatter import format_source
from stanlite.syntax.walk import walk
from stanlite.typecheck.tildes import expand_tildes

HEAD = "functions { void f_lp(real y) { target += y; } } parameters { real x; }\n"
# The model block, and the statements that get a role, with its initial.
CASES = {
    "x ~ normal(0, 1); // @prior\n target += x; //@likelihood\n": "Tilde:p TargetAdd:l",
    "x ~ normal(0,\n 1); // @prior from the pilot study\n": "Tilde:p",
    "target += x; x ~ normal(0, 1); // @prior\n": "Tilde:p",
    "target += x; /* why */ print(x); // @prior\n": "TargetAdd:p",
    "target += x;print(x);// @prior\n": "TargetAdd:p",
    "real lp = x; // @prior\n lp += x; // @likelihood\n f_lp(lp); // @prior\n": "Declare:p Assign:l CallStatement:p",
    "real a = x, b = x; // @prior\n": "Declare:p",
    "for (i in 1:2) target += x; // @prior\n": "For:p",
    "for (i in {1}) {\n target += x; // @prior\n } // @likelihood\n": "ForEach:l TargetAdd:p",
    "while (0) { target += x; } // @prior\n": "While:p",
    '{ target += x; } // @prior\n profile("a") { } // @likelihood\n': "Block:p Block:l",
    "if (x > 0) target += x; // @prior\n else target += 1; // @likelihood\n": "If:l TargetAdd:p",
    "if (x > 0) {\n target += x;\n } else { // @prior\n target += 1; }\n": "Block:p",
    "if (x > 0) { } else if (x < 0) { } // @prior\n else { }": "Block:p",
    "target += x; # @prior\n": "TargetAdd:p",
    "increment_log_prob(x); // @prior\n": "TargetAdd:p",
    "target += x; // @priors are wide\n target += x; // a @prior\n target += x; /* @prior */\n": "",
    "target += x; // @prior-predictive\n": "",
}


def roles(program):
    marked = (node for node in walk(program) if isinstance(node, ast.WithRole) and node.role)
    return " ".join(f"{type(node).__name__}:{node.role.value[0]}" for node in marked)


@pytest.mark.parametrize("body", CASES)
def test_a_role_survives_checking_printing_and_formatting(body):
    code = f"{HEAD}model {{ {body} }}"
    with warnings.catch_warnings(action="ignore", category=stanlite.StanliteWarning):
        program = stanlite.check(code)
    formatted = format_source(code)
    assert format_source(formatted) == formatted
    for again in (program, stanlite.parse(str(program)), stanlite.parse(formatted)):
        assert again == program
        assert roles(again) == CASES[body]


def test_a_role_may_follow_the_end_of_a_block_of_the_program_or_a_function():
    code = "functions { real f(real y) { return y; // @prior\n} // @likelihood\n} model { target += 1; } // @prior"
    for text in (code, format_source(code), str(stanlite.check(code))):
        assert roles(stanlite.check(text)) == "Block:l Return:p TargetAdd:p"


def test_a_role_survives_the_expansion_of_tildes():
    program = stanlite.check(
        HEAD + "model { for (i in 1:2) { x ~ normal(0, 1) T[0, ]; // @prior\n} // @likelihood\n}"
    )
    assert roles(expand_tildes(program, normalised=False)) == "For:l" + " TargetAdd:p" * 3


@pytest.mark.parametrize(
    ("code", "part"),
    [
        ("for (i in 1:2) target += x;", "body"),
        ("for (i in 1:2) { target += x; }", "body"),
        ("if (x > 0) target += x;", "then"),
        ("if (x > 0) { } else if (x < 0) target += x;", "otherwise"),
    ],
)
def test_a_role_is_not_printed_where_the_statement_around_would_take_it(code, part):
    program = stanlite.parse(f"{HEAD}model {{ {code} }}")
    (outer,) = program.model
    inner = replace(getattr(outer, part), role=ast.Role.PRIOR)
    program = replace(program, model=(replace(outer, **{part: inner}),))
    again = stanlite.parse(str(program))
    assert again.model[0].role is None
    assert roles(again) == roles(program)


def test_a_role_in_an_included_file_stays_there(tmp_path):
    (tmp_path / "term.stan").write_text("target += x; // @likelihood")
    (tmp_path / "bare.stan").write_text("// @prior")
    code = HEAD + "model {\n#include term.stan\nx ~ normal(0, 1);\n#include term.stan\n}"
    assert roles(stanlite.check(code, [tmp_path])) == "TargetAdd:l TargetAdd:l"
    with pytest.raises(ProgramError, match=r"bare\.stan"):
        stanlite.check(HEAD + "model { target += x; #include bare.stan\n}", [tmp_path])


@pytest.mark.parametrize(
    "line",
    [
        "// @prior",
        "real y; // @prior",
        "print(x); // @prior",
        "for (i in 1:2) // @prior",
        "target += x + // @prior\n 1;",
    ],
)
def test_a_role_with_no_statement_is_an_error(line):
    with pytest.raises(ProgramError, match="`@prior` follows no statement") as caught:
        stanlite.check(f"{HEAD}model {{ target += x;\n{line}\n target += x; }}")
    assert (caught.value.location.line, caught.value.location.column) == (3, line.index("//") + 1)
