"""Covariance functions of Gaussian processes.

Distances are found apart from the rest, so that for points which are data they are found only once.
"""

from collections.abc import Iterator

from stanlite.library import guards
from stanlite.library.conditions import FINITE, NON_NEGATIVE_FINITE, NOT_NAN, POSITIVE, POSITIVE_FINITE
from stanlite.library.entries import Arg, Condition, Definition, Primitive, Scalar
from stanlite.library.signatures import listed
from stanlite.syntax.types import MATRIX, REAL, Signature, Type
from stanlite_runtime.linalg import distances

_POINT_SETS = (("x1",), ("x1", "x2"))


def _as_rows(points: tuple[str, ...], of: Type, condition: Condition, per_dimension: bool = False) -> str:
    """Declares `A`, and `B` for a second set of points, with a point in each row."""
    text = "int D = 1;"
    if of.matrix_rank:
        sizes = [f"size({name}) > 0 ? size({name}[1])" for name in points]
        text = f"int D = {' : '.join(sizes)} : 0;"
        for name in points[1:]:
            check = guards.same_size("D", "the size of each x1", f"size({name}[1])", f"that of each {name}")
            text += f"if (size({name}) > 0) {{ {check} }}"
    if per_dimension:
        check = guards.same_size("D", "the size of each point", "size(length_scale)", "that of length_scale")
        text += f"if ({' + '.join(f'size({name})' for name in points)} > 0) {{ {check} }}"
    for rows, name in zip("AB", points, strict=False):
        element = f"{name}[i, d]" if of.matrix_rank else f"{name}[i]"
        text += f"""
            {guards.each(name, of, condition)}
            matrix[size({name}), D] {rows};
            for (d in 1:D) for (i in 1:size({name}))
              {rows}[i, d] = {element}{" / length_scale[d]" if per_dimension else ""};
        """
    return text


def _second(points: tuple[str, ...]) -> str:
    return "AB"[len(points) - 1]


def _squares(points: tuple[str, ...]) -> str:
    return f"matrix[rows(A), rows({_second(points)})] squares = squared_distances(A, {_second(points)});"


def _stationary(
    name: str, condition: Condition, formula: str, symmetric_formula: str = ""
) -> Iterator[Definition]:
    """Formulas are of `sigma`, the squared distances `squares`, and `rate`, 1 over the length scale."""
    for points in _POINT_SETS:

        def body(signature: Signature, points: tuple[str, ...] = points) -> str:
            scales = signature.params[-1]
            chosen = (len(points) == 1 and symmetric_formula) or formula
            return f"""
                {guards.holds("sigma", POSITIVE_FINITE if scales.rank else condition)}
                {guards.each("length_scale", scales, POSITIVE_FINITE if scales.rank else condition)}
                {_as_rows(points, signature.params[0], NOT_NAN, per_dimension=scales.rank > 0)}
                real rate = {"1" if scales.rank else "inv(length_scale)"};
                {_squares(points)}
                return {chosen};
            """

        signatures = listed(
            f"{'real[], ' * len(points)} real, real -> matrix",
            f"{'vector[], ' * len(points)} real, real|real[] -> matrix",
        )
        yield Definition(name, (*points, "sigma", "length_scale"), signatures, body)


def _of_points(points: tuple[str, ...], reals: int) -> list[str]:
    return [
        f"{', '.join([kind] * len(points) + ['real'] * reals)} -> matrix" for kind in ("real[]", "vector[]")
    ]


def _periodic(points: tuple[str, ...]) -> Definition:
    settings = ("sigma", "length_scale", "period")

    def body(signature: Signature) -> str:
        return f"""
            {"".join(guards.holds(name, POSITIVE) for name in settings)}
            {_as_rows(points, signature.params[0], NOT_NAN)}
            {_squares(points)}
            real rate = pi() / period;
            return square(sigma) * exp(-2 * inv_square(length_scale)
                                       * (square(sin(rate * {_DISTANCES})) + {_COINCIDENT}));
        """

    return Definition("gp_periodic_cov", (*points, *settings), listed(*_of_points(points, 3)), body)


def _dot_product(points: tuple[str, ...]) -> Definition:
    def body(signature: Signature) -> str:
        return f"""
            {guards.holds("sigma", NON_NEGATIVE_FINITE)}
            {_as_rows(points, signature.params[0], FINITE)}
            return square(sigma) + {"tcrossprod(A)" if len(points) == 1 else "A * B'"};
        """

    return Definition("gp_dot_prod_cov", (*points, "sigma"), listed(*_of_points(points, 1)), body)


def _on_matrices(name: str, formula: str) -> Scalar:
    signatures = listed("real|matrix -> same")
    return Scalar(name, (Arg("r"),), formula=formula, signatures=signatures, private=True)


_DISTANCES = "distance_from_square(squares)"
_COINCIDENT = "rate * (rate * if_coincident(squares))"

ENTRIES = (
    Primitive(
        "squared_distances",
        {"A": MATRIX, "B": MATRIX},
        MATRIX,
        ("rows(A)", "rows(B)"),
        distances.squared_distances_forward,
        distances.squared_distances_reverse,
        private=True,
        tangents={
            "A": "2 * (rep_matrix(rows_dot_product(A, change), rows(B)) - change * B')",
            "B": "2 * (rep_matrix(rows_dot_product(B, change)', rows(A)) - A * change')",
        },
    ),
    Primitive(
        "symmetric_decay",
        {"D": MATRIX, "height": REAL, "rate": REAL},
        MATRIX,
        ("rows(D)", "rows(D)"),
        distances.symmetric_decay_forward,
        distances.symmetric_decay_reverse,
        private=True,
        tangents={
            "D": "-rate * (value .* change)",
            "height": "change * exp(-rate * D)",
            "rate": "-change * (value .* D)",
        },
    ),
    # The root has no slope at 0, but a point's distance from itself never changes.
    _on_matrices("distance_from_square", "r == 0 ? 0.0 : sqrt(r)"),
    # Zero. It restores the curvature that the root loses where two points that move coincide.
    _on_matrices("if_coincident", "r == 0 ? r : 0.0"),
    _on_matrices("matern32", "(1 + r) * exp(-r)"),
    _on_matrices("matern52", "(1 + r + square(r) / 3) * exp(-r)"),
    *_stationary(
        "gp_exp_quad_cov",
        POSITIVE,
        "square(sigma) * exp(-0.5 * square(rate) * squares)",
        "symmetric_decay(squares, square(sigma), 0.5 * square(rate))",
    ),
    *_stationary(
        "gp_exponential_cov",
        POSITIVE_FINITE,
        f"square(sigma) * exp(-rate * {_DISTANCES})",
        f"symmetric_decay({_DISTANCES}, square(sigma), rate)",
    ),
    *_stationary(
        "gp_matern32_cov",
        POSITIVE_FINITE,
        f"square(sigma) * (matern32(sqrt(3.0) * rate * {_DISTANCES}) - 1.5 * ({_COINCIDENT}))",
    ),
    *_stationary(
        "gp_matern52_cov",
        POSITIVE_FINITE,
        f"square(sigma) * (matern52(sqrt(5.0) * rate * {_DISTANCES}) - 5.0 / 6 * ({_COINCIDENT}))",
    ),
    *map(_periodic, _POINT_SETS),
    *map(_dot_product, _POINT_SETS),
)
