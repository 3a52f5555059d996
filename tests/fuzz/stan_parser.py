"""Ten minutes of fuzzing on the parser, printer, formatter and type checker: python -m tests.fuzz.stan_parser

Bad text may raise only StanliteError. Text that parses must print as the same program.
"""

import re
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["stanlite.syntax", "stanlite.structure"]):
    from stanlite.errors import StanliteError
    from stanlite.programs import check, parse
    from stanlite.syntax.files import decode
    from stanlite.syntax.formatter import format_source
    from stanlite.syntax.grammar import literals

from tests.fuzz.harness import fuzz
from tests.support.syntax import EVERYTHING

ROOT = Path(__file__).parents[2]
OLD = """# old
data { int N; real<lower=0> y[N, 2]; vector[N] array; }
parameters { real offset; }
model { real x; x <- if_else(N, 1, 2); increment_log_prob(normal_log(x, 0, 1) + normal_cdf(x, 0, 1) + get_lp()); }
"""
INCLUDED = {"f.stan": "real f(real x) { return x; }", "cycle.stan": "#include cycle.stan"}
WORDS = [
    "NAME",
    "N",
    "x",
    "1",
    "0",
    "2.5",
    "1e999",
    "2147483648",
    "1i",
    '"s"',
    "/*",
    "*/",
    "//",
    "#",
    "<-",
    "\n",
]
WORDS += ["f_lpdf", "f_rng", "f_lp", "normal_log", "reduce_sum", "ode_rk45", "\n#include cycle.stan\n"]
_LEAVES_FOLDER = re.compile(r"#include\s+[^\n]*/")


def target(content):
    text = decode(content)
    if text is None or _LEAVES_FOLDER.search(text):
        return
    try:
        program = parse(text)
    except StanliteError as error:
        assert str(error)
        return
    printed = str(program)
    assert str(parse(printed)) == printed
    with suppress(StanliteError):
        format_source(text)
    with suppress(StanliteError):
        check(text)


def seeds():
    yield from (EVERYTHING, OLD, "functions {\n#include f.stan\n}")
    yield from (path.read_text() for path in sorted(ROOT.glob("examples/**/*.stan")))
    for path in sorted(ROOT.glob("tests/typecheck/programs/*.txt")):
        for case in re.sub("[«»]", "", path.read_text("utf-8")).split("\n\n"):
            yield from re.findall(
                r"(?ms)^(?:functions|data|transformed|parameters|model|generated) .*}$", case
            )


if __name__ == "__main__":
    fuzz(target, seeds(), [*literals(), *WORDS], INCLUDED)
