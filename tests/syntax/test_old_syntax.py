import pytest

from stanlite.errors import ProgramError, StanliteWarning
from stanlite.syntax.formatter import format_source
from stanlite.syntax.parser import parse_program

STATEMENTS = {
    "real y[N]; vector[2] v[N, 3] = w;": "array[N] real y; array[N, 3] vector[2] v = w;",
    "x<-1; y[i<-1][2] <- a<-1; if (a<-1) x<- -1; else x<-2;": (
        "x = 1; y[i < -1][2] = a < -1; if (a < -1) x = -1; else x = 2;"
    ),
    "x = 1; # why\n": "x = 1;",
    "increment_log_prob(a + get_lp());": "target += a + target();",
    "lp__ <- lp__ - a + b; lp__ <- lp__ + c;": "target += -a + b; target += c;",
    "x = normal_log(y, f(a, b), 1) + std_normal_log(y);": (
        "x = normal_lpdf(y | f(a, b), 1) + std_normal_lpdf(y);"
    ),
    "x = poisson_log(y, a) + poisson_log_log(y, a);": "x = poisson_lpmf(y | a) + poisson_log_lpmf(y | a);",
    "x = normal_cdf_log(y, 0, 1) - gamma_ccdf_log(y, 1, 1);": (
        "x = normal_lcdf(y | 0, 1) - gamma_lccdf(y | 1, 1);"
    ),
    "x = normal_cdf(y, 0, 1);": "x = normal_cdf(y | 0, 1);",
    "x = 2 * if_else(a ? b : c, d, if_else(e, f, g));": "x = 2 * ((a ? b : c) ? d : e ? f : g);",
    "x = multiply_log(a, binomial_coefficient_log(n, k));": "x = lmultiply(a, lchoose(n, k));",
    "K = cov_exp_quad(x, a, fabs(b));": "K = gp_exp_quad_cov(x, a, abs(b));",
    "int n; real r; x = fabs(n - 1) / 2 + fabs(r) / 2;": (
        "int n; real r; x = abs(1.0 * (n - 1)) / 2 + abs(r) / 2;"
    ),
    "x = if_else(a, 1, 0) / 2;": "x = (a ? 1.0 * 1 : 0) / 2;",
    "x = if_else(a, fabs(n), fabs(m)) / 2;": "x = (a ? 1.0 * abs(1.0 * n) : abs(1.0 * m)) / 2;",
}
PROGRAMS = {f"model {{ {old} }}": f"model {{ {new} }}" for old, new in STATEMENTS.items()} | {
    "data { real<lower=-1, upper=(a > b)> y[N]; }": "data { array[N] real<lower=-1, upper=(a > b)> y; }",
    "functions { real[] f(data int[,] k, vector[] v); }": (
        "functions { array[] real f(data array[,] int k, array[] vector v); }"
    ),
    """functions { real f_log(int[] k, real a); real f_ccdf_log(int k, real a); }
       model { k ~ f(a) T[1, ]; x = f_log(k, a); }""": (
        """functions { real f_lpmf(array[] int k, real a); real f_lccdf(int k, real a); }
           model { k ~ f(a) T[1, ]; x = f_lpmf(k | a); }"""
    ),
    "functions { real f_log(real y); } model { y ~ f(); }": (
        "functions { real f_lpdf(real y); } model { y ~ f(); }"
    ),
    "functions { real yule_simon_log(int y); } model { y ~ yule_simon(); x <- 1; }": (
        "functions { real yule_simon_lpmf(int y); } model { y ~ yule_simon(); x = 1; }"
    ),
}


@pytest.mark.parametrize("old", PROGRAMS)
def test_old_programs_mean_what_current_ones_do(old):
    current = parse_program(PROGRAMS[old], strict=True)
    with pytest.warns(StanliteWarning, match="older Stan") as notices:
        assert parse_program(old) == current
    assert len(notices) == 1
    assert parse_program(format_source(old), strict=True) == current
    with pytest.raises(ProgramError, match="no longer allows"):
        parse_program(old, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        "model { a<-1 ~ bernoulli(p); x = {a<-1}; x = f({a<-1, b}); target += a<-1; }",
        "model { y ~ poisson_log(a); y ~ neg_binomial_2_log(a, b); real fabs; real normal_log; }",
        "functions { real fabs(real x); real my_log(real x, real b); } model { x = fabs(my_log(a, b)); }",
        "functions { tuple(real, real) if_else(int a, real b, real c); } model { x = if_else(a, b, c); }",
        "functions { real f_cdf(real y, real a); } model { x = f_cdf(y | a); }",
        "functions { real f_log(real y); real f_lpdf(real y); } model { y ~ f(); }",
        "functions { real yule_simon_log(int y); } model { y ~ yule_simon(1); }",
        "functions { void f(tuple(real, complex, int) t, array[] complex z); }",
    ],
)
def test_current_programs_are_left_alone(text):
    assert "".join(format_source(text).split()) == "".join(text.split())
    assert parse_program(text) == parse_program(text, strict=True)


@pytest.mark.parametrize(
    "word", ["offset", "lower", "upper", "multiplier", "array", "jacobian", "complex", "profile"]
)
def test_a_word_now_reserved_keeps_its_name_until_formatted(word):
    template = """data { vector[2] NAME; real<lower=NAME[1], upper=1> a; }
        parameters { real<offset=NAME[1], multiplier=2> b; } model { NAME += NAME; NAME[1] = 2; }"""
    old = template.replace("NAME", word)
    with pytest.warns(StanliteWarning, match=f"`{word}` as a name"):
        program = parse_program(old)
    assert str(program) == str(parse_program(template)).replace("NAME", word)
    with pytest.warns(StanliteWarning, match="Rename them in its data"):
        formatted = format_source(old)
    assert parse_program(formatted, strict=True) == parse_program(template.replace("NAME", word + "_"))


def test_errors_in_old_programs_point_into_the_original():
    with pytest.raises(ProgramError, match="2:12: expected `;`"):
        parse_program("data {\n  real y[N]\n  real x;\n}")
    with pytest.raises(ProgramError, match="array"):
        parse_program("data { real a[2], b; }")
