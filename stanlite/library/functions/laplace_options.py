"""The default controls of the embedded Laplace approximation."""

from stanlite.library.entries import Definition
from stanlite.library.higher_order import LAPLACE_OPTIONS
from stanlite.syntax.types import INT, VECTOR, Signature


def _options(signature: Signature) -> str:
    guess = "rep_vector(0, start)" if signature.params == (INT,) else "start"
    # Then the tolerance, the most steps, the solver, the most line-search steps, and whether to fall back.
    return f"return ({guess}, 1.49012e-8, 500, 1, 1000, 1);"


ENTRIES = (
    Definition(
        "generate_laplace_options",
        ("start",),
        lambda: (Signature((start,), LAPLACE_OPTIONS) for start in (INT, VECTOR)),
        _options,
    ),
)
