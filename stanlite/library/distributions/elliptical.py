"""The multivariate normal and Student t distributions, and Gaussian processes with several outputs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from stanlite.library import guards
from stanlite.library.conditions import FINITE, NOT_NAN, POSITIVE, POSITIVE_FINITE
from stanlite.library.entries import Definition, Multivariate, Primitive
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT, MATRIX, REAL, ROW_VECTOR, VECTOR, Signature, Type
from stanlite_runtime.linalg import factors

_LOG_ROOT_TWO_PI = "0.5 * log(2 * pi())"
_HALF_LOG_DETERMINANT = "sum_log_diagonal(L)"


@dataclass(frozen=True, slots=True)
class _Scale:
    """A matrix argument, and the statements that check it and leave its Cholesky factor in `L`."""

    suffix: str
    name: str
    factor: str


def _symmetric(suffix: str, name: str) -> _Scale:
    return _Scale(
        suffix,
        name,
        f"""
        {guards.symmetric(name)}
        if (rows({name}) == 0) reject("{name} is empty, but must have a row");
        matrix[rows({name}), rows({name})] L = symmetric_cholesky({name});
        """,
    )


_COVARIANCE = _symmetric("", "Sigma")
_PRECISION = _symmetric("_prec", "Omega")
_FACTOR = _Scale("_cholesky", "L", guards.square("L") + guards.triangular_with_positive_diagonal("L"))


def _has_size_of(scale: _Scale, name: str, of: Type) -> str:
    size, words = guards.extents(name, of)[-1], f"the size of {'each ' * of.dims}{name}"
    check = guards.same_size(size, words, f"rows({scale.name})", f"the rows of {scale.name}")
    return f"if (size({name}) > 0) {{ {check} }}" if of.dims else check


def _checked(y: Type, mu: Type, scale: _Scale) -> str:
    """Checks all three, and declares `L`, the number of vectors `N`, and their size `K`."""
    arrays = [name for name, given in (("y", y), ("mu", mu)) if given.dims]
    return f"""
        {guards.same_length("y", "mu") if len(arrays) == 2 else ""}
        {_has_size_of(scale, "y", y)} {_has_size_of(scale, "mu", mu)}
        {guards.each("mu", mu, FINITE)} {guards.each("y", y, NOT_NAN)}
        {scale.factor}
        int N = {f"size({arrays[0]})" if arrays else "1"};
        int K = rows({scale.name});
    """


def _residuals(y: Type, mu: Type) -> str:
    """Declares `residuals`: a vector if neither argument is an array, else a matrix with one in each row."""
    if not (y.dims or mu.dims):
        return "vector[K] residuals = to_vector(y) - to_vector(mu);"
    return f"""
        matrix[N, K] residuals;
        for (k in 1:K) for (n in 1:N) residuals[n, k] = y[{"n, " * y.dims}k] - mu[{"n, " * mu.dims}k];
    """


# At most K + 1 rows with the same cross product as all N residuals. For data they are found once, at load.
_CONDENSED_RESIDUALS = """
    int last = min(N, K) + 1;
    matrix[last, K] condensed = condensed_sample(y, K);
    matrix[last, K] residuals = condensed;
    for (k in 1:K) residuals[last, k] = sqrt(N) * (condensed[last, k] - mu[k]);
"""


def _squared_lengths(y: Type, mu: Type) -> str:
    return "rows_mahalanobis(L, residuals)" if y.dims or mu.dims else "mahalanobis(L, residuals)"


def _total(terms: str, y: Type, mu: Type) -> str:
    return f"sum({terms})" if y.dims or mu.dims else terms


def _normal(scale: _Scale) -> Definition:
    def body(signature: Signature) -> str:
        y, mu, _ = signature.params
        checked = scale
        if scale is _FACTOR and not (y.dims or mu.dims):
            # For one vector, Stan takes the lower triangle of any square matrix.
            checked = replace(scale, factor=guards.square("L"))
        sign, squares = "-", _total(_squared_lengths(y, mu), y, mu)
        if scale is _PRECISION:
            weighted = "residuals * Omega" if y.dims or mu.dims else "Omega * residuals"
            sign, squares = "+", f"sum(residuals .* ({weighted}))"
        quadratic = f"{{ {_residuals(y, mu)} lp -= 0.5 * {squares}; }}"
        if y.dims and not mu.dims:
            quadratic = f"if (varies(y)) {quadratic} else {{ {_CONDENSED_RESIDUALS} lp -= 0.5 * {squares}; }}"
        return f"""
            {_checked(y, mu, checked)}
            real lp = 0;
            if (keeps()) lp -= {_LOG_ROOT_TWO_PI} * N * K;
            if (keeps({scale.name})) lp {sign}= N * {_HALF_LOG_DETERMINANT};
            if (keeps(y, mu, {scale.name})) {quadratic}
            return lp;
        """

    signatures = listed("vectors, vectors, matrix -> real")
    return Definition(f"multi_normal{scale.suffix}_lpdf", ("y", "mu", scale.name), signatures, body)


def _student_t(scale: _Scale) -> Definition:
    def body(signature: Signature) -> str:
        y, _, mu, _ = signature.params
        logs = _total(f"log1p({_squared_lengths(y, mu)} / nu)", y, mu)
        return f"""
            {guards.holds("nu", POSITIVE_FINITE)}
            {_checked(y, mu, scale)} {_residuals(y, mu)}
            real lp = 0;
            if (keeps()) lp -= 0.5 * log(pi()) * N * K;
            if (keeps(nu)) lp += N * (log_gamma_ratio(0.5 * nu, 0.5 * K) - 0.5 * K * log(nu));
            if (keeps({scale.name})) lp -= N * {_HALF_LOG_DETERMINANT};
            if (keeps(y, nu, mu, {scale.name})) lp -= 0.5 * (nu + K) * {logs};
            return lp;
        """

    signatures = listed("vectors, real, vectors, matrix -> real")
    return Definition(f"multi_student_t{scale.suffix}_lpdf", ("y", "nu", "mu", scale.name), signatures, body)


def _generator(family: str, scale: _Scale, settings: tuple[str, ...], check: str, stretch: str) -> Definition:
    """Each draw is its location plus `L` times standard normals, times `stretch`."""

    def body(signature: Signature) -> str:
        mu = signature.params[-2]
        start = f"""
            {check} {_has_size_of(scale, "mu", mu)} {guards.each("mu", mu, FINITE)} {scale.factor}
            int K = rows({scale.name});
        """
        draw = f"""
            vector[K] z;
            for (k in 1:K) z[k] = standard_normal_rng();
            real stretch = {stretch};
        """
        if not mu.dims:
            return f"{start} {draw} return to_vector(mu) + stretch * (L * z);"
        return f"""{start}
            array[size(mu)] vector[K] draws;
            for (n in 1:size(mu)) {{ {draw} draws[n] = to_vector(mu[n]) + stretch * (L * z); }}
            return draws;
        """

    reals = "real, " * len(settings)
    signatures = listed(
        f"{reals} vector|row_vector, matrix -> vector", f"{reals} vector[]|row_vector[], matrix -> vector[]"
    )
    return Definition(f"{family}{scale.suffix}_rng", (*settings, "mu", scale.name), signatures, body)


def _process(scale: _Scale) -> Definition:
    """Row i of y is normal about zero, with the covariance divided by w[i]."""
    body = f"""
        {guards.same_size("rows(y)", "the rows of y", "rows(w)", "the size of w")}
        {guards.multipliable("y", scale.name)}
        {guards.each("y", MATRIX, FINITE)} {guards.each("w", VECTOR, POSITIVE_FINITE)}
        {guards.each(scale.name, MATRIX, FINITE) if scale is _COVARIANCE else ""}
        {scale.factor}
        real lp = 0;
        if (keeps()) lp -= {_LOG_ROOT_TWO_PI} * num_elements(y);
        if (keeps({scale.name})) lp -= rows(y) * {_HALF_LOG_DETERMINANT};
        if (keeps(w)) lp += 0.5 * cols(y) * sum(log(w));
        if (keeps(y, w, {scale.name})) lp -= 0.5 * sum(w .* rows_mahalanobis(L, y));
        return lp;
    """
    signatures = listed("matrix, matrix, vector -> real")
    return Definition(f"multi_gp{scale.suffix}_lpdf", ("y", scale.name, "w"), signatures, body)


def _declare(scale: _Scale) -> Iterator[Definition]:
    yield _normal(scale)
    yield _student_t(scale)
    yield _process(scale)
    yield _generator("multi_normal", scale, (), "", "1")
    stretch = "is_inf(nu) ? 1.0 : sqrt(0.5 * nu / standard_gamma_rng(0.5 * nu))"
    yield _generator("multi_student_t", scale, ("nu",), guards.holds("nu", POSITIVE), stretch)


def _condenser(point: Type) -> Primitive:
    params, shape = {"y": point.array(), "K": INT}, ("min(size(y), K) + 1", "K")
    forward = factors.condensed_sample_forward
    return Primitive("condensed_sample", params, MATRIX, shape, forward, scratch="size(y) * K", private=True)


_gaussian = partial(
    Multivariate, types=(VECTOR, VECTOR, MATRIX), space="vector", centre=1, quadratic_in=(0, 1)
)

ENTRIES = (
    _gaussian("multi_normal", definite=2, scale=(2, 2)),
    _gaussian("multi_normal_prec", definite=2, takes_precision=True, scale=(2, -2)),
    _gaussian("multi_normal_cholesky", scale=(2, 1)),
    Multivariate(
        "multi_student_t",
        (VECTOR, REAL, VECTOR, MATRIX),
        space="vector",
        centre=2,
        definite=3,
        positive=(1,),
        scale=(3, 2),
    ),
    Multivariate(
        "multi_student_t_cholesky",
        (VECTOR, REAL, VECTOR, MATRIX),
        space="vector",
        centre=2,
        positive=(1,),
        scale=(3, 1),
    ),
    Multivariate("multi_gp", (MATRIX, MATRIX, VECTOR), space="vector", definite=1),
    Multivariate("multi_gp_cholesky", (MATRIX, MATRIX, VECTOR), space="vector"),
    _condenser(VECTOR),
    _condenser(ROW_VECTOR),
    *_declare(_COVARIANCE),
    *_declare(_FACTOR),
    _normal(_PRECISION),
)
