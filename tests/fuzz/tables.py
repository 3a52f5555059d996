"""Ten minutes of fuzzing on the CSV, TSV and JSON readers: python -m tests.fuzz.tables

Bad text may raise only StanliteError.
"""

from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["stanlite.data"]):
    import stanlite.data.csv_text  # noqa: F401
    from stanlite.data.checks import load_data
    from stanlite.errors import StanliteError
    from stanlite.syntax.parser import parse_statements

from tests.fuzz.harness import fuzz

DECLARATIONS = parse_statements(
    """int N; int K; real s; vector[N] x; array[N] int<lower=0> y; matrix[N, K] X; array[N] matrix[1, 2] A;
    array[N] tuple(int, complex) t;"""
)
SEEDS = [
    'x,y,X.1,X.2,s,who\n1.5,0,1,2,3,"a,\nb"\n-2,1,3,NA,3,c\nTotal,1,4,2,,\n',
    "sep=;\nA title\n\nx;Y;X[,1];A[1,1];A[1,2]\n1.234,5;TRUE;0,5;1;2\n",
    '"x"\t"y"\n"1"\t1.234\t0\n# note\n',
    "# x y\n1e3 2\n3 4\n",
    'x\n1,5\n\n""\n',
    '{"x": [1, "NaN"], "y": [0, 1], "X": [[1], [Inf]], "t": [{"1": 1, "2": [0, 1]}], "A": [], "s": null}',
]
WORDS = [*',;|"#[]{}:.-xyXNKt01\n\t ', "X.1", "1.234", "NA", "Total", "sep=", "```"]


def target(content):
    Path("data").write_bytes(content)
    with suppress(StanliteError):
        load_data(DECLARATIONS, "data")


if __name__ == "__main__":
    fuzz(target, SEEDS, WORDS)
