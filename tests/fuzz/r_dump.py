"""Ten minutes of fuzzing on the R dump reader and the checks after it: python -m tests.fuzz.r_dump

Bad text may raise only StanliteError.
"""

from contextlib import suppress

import atheris

with atheris.instrument_imports(include=["stanlite.data"]):
    from stanlite.data.checks import load_data
    from stanlite.data.r_dump import looks_like_r_dump, parse_r_dump
    from stanlite.errors import StanliteError
    from stanlite.syntax.files import decode
    from stanlite.syntax.parser import parse_statements

from tests.fuzz.harness import fuzz

DECLARATIONS = parse_statements(
    """int<lower=0> N; int K; real x; vector[N] y; array[N] int<upper=K> k; matrix[N, K] m;
    array[2] cov_matrix[K] a; complex_vector[N] z; simplex[K] p; array[N] tuple(int, real) t;"""
)
SEEDS = [
    'N <- 2L; "x" <-\n-1.5e+01\n`k` = 2:1\ny <- c(.5, -Inf) # why\n',
    'm <- structure(c(1, 2, NA, 4, 5, 6), .Dim = c(2L, 3L), .Dimnames = list(c("a", ")"), NULL))',
    "a <- structure(1:8, dim = c(2, 2, 2), assign = 0:1)\nz <- structure(c(1, 0, NaN, 1), .Dim = c(2, 2))",
    "y <- integer(0)\nm <- structure(numeric(0), .Dim = c(0L, 3L))\np <- c(a = 0.5, 'b' = 0.5)\nt <- TRUE",
    'k <- structure(1:2, levels = c("a", "b\\""), class = "factor")\ny <- c("a", NA_character_)',
    'y <- structure(list(a = 1:2, NULL), dim = 2:1)\nz <- c(1+2i, 3)\nx <- structure(1, class = "integer64")',
]
WORDS = (
    "structure c list ( ) , : = <- - + ; .Dim .Data dim levels NA Inf NaN TRUE double 0 1 2 1e308 2147483647"
)


def target(content):
    if (text := decode(content)) is None:
        return
    looks_like_r_dump(text)
    with suppress(StanliteError):
        load_data(DECLARATIONS, parse_r_dump(text, "data.R"))


if __name__ == "__main__":
    fuzz(target, SEEDS, [*WORDS.split(), "\n", '"', "#"])
