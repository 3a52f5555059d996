import pytest

from stanlite.errors import ProgramError
from stanlite.syntax.parser import parse_expression, parse_program


# `§` marks where the caret must stand.
@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("data {\n  int N§ // size\n  real x;\n}", "expected `;` before `real`"),
        ("model {\n  y ~ normal(0, 1)§\n  z ~ normal(0, 1);\n}", "expected `;` before `z`"),
        ("model {\n  y ~ normal(0, 1)§\n  z[1] ~ normal(0, 1);\n}", "expected `;` before `z`"),
        ("model { x = 1§ }", "add a semicolon"),
        ("data { vector[2] §model; }", "`model` is a reserved word"),
        ("model { for (§data in 1:2) {} }", "`data` is a reserved word"),
        ("model {} §data {}", "`data` block must come before `model`"),
        ("model {} §model {}", "already a `model` block"),
        ("§paramters {}", "did you mean `parameters`"),
        ("§generated quantites {}", "did you mean `generated quantities`"),
        ("data {}§;", "no semicolon"),
        ("data §{ real x;\nmodel {}", "`{` is never closed"),
        ("model {\n  for (i in 1:2) §{\n    x = 1;\n}", "`{` is never closed"),
        ("model { x = exp§(log(2); }", "`(` is never closed"),
        ("model { x = y§[1); }", "`[` is never closed"),
        ("model { x = 1§); }", "closes nothing"),
        ("model {} §}", "closes nothing"),
        ("model { §/* why", "comment is never closed"),
        ('model { print(§"a);\n}', "string is never closed"),
        ("model { x = 1 §− 2; }", "type `-`"),
        ("data { real x§.y; }", "no dot"),
        ("data { §double x; }", "did you mean `real`"),
        ("model { §vecter x; }", "did you mean `vector`"),
        ("data { vector §x; }", "declared with its sizes"),
        ("data { §matrix[2] x; }", "matrix[M, N]"),
        ("data { int§[3] x; }", "array[N] int x"),
        ("data { §int<offset=1> x; }", "int cannot have an offset"),
        ("data { real<lower=0, §offset=1> x; }", "cannot follow `lower`"),
        ("data { real x = §1; }", "transformed data"),
        ("parameters { real x; §x ~ normal(0, 1); }", "only declarations"),
        ("model { §real<lower=0> x; }", "local variable `x`"),
        ("transformed data { if (1) tuple(int, §simplex[2]) x; }", "local variable `x`"),
        ("functions { real f(vector§[3] v); }", "no sizes or constraints"),
        ("model { real f§(real x) {} }", "`functions` block"),
        ("model { §f(x) = 1; }", "cannot assign"),
        ("model { §(a, b).1 = 1; }", "cannot assign"),
        ("model { target §= 1; }", "target +="),
        ("model { if (x §= 1) {} }", "`==`"),
        ("model { for (i §= 1; i < 2; i += 1) {} }", "for (i in 1:N)"),
        ("model { x = y *§* 2; }", "`^`"),
        ("model { x = 2 §y; }", "needs `*`"),
        ("model { x = §" + "9" * 5000 + "; }", "too large"),
        ('§#include"a.stan"', "needs a space"),
    ],
    ids=lambda text: text[:40],
)
def test_error_has_its_place_and_a_way_out(marked, message):
    with pytest.raises(ProgramError) as caught:
        parse_program(marked.replace("§", ""), "m.stan")
    lines = marked.partition("§")[0].split("\n")
    assert str(caught.value.location) == f"m.stan:{len(lines)}:{len(lines[-1]) + 1}"
    assert message in f"{caught.value.problem} {caught.value.hint}"


@pytest.mark.parametrize("text", ["", "1 +"])
def test_an_unfinished_expression(text):
    with pytest.raises(ProgramError, match="expected an expression, found the end"):
        parse_expression(text)
