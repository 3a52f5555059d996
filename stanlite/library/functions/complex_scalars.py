"""Functions of complex numbers.

The inverse functions follow Kahan, "Branch cuts for complex elementary functions" (1987), and so take the
side of a cut from the sign of a zero, as C does.
"""

from collections.abc import Iterator

from stanlite.library.entries import Definition, Intrinsic, Signatures
from stanlite.library.scalars import reals, scalar
from stanlite.library.signatures import DEPTHS, broadcast, listed, nested
from stanlite.syntax.types import COMPLEX, COMPLEX_MATRIX, COMPLEX_ROW_VECTOR, COMPLEX_VECTOR, Signature, Type

_ELEMENTS = (COMPLEX, COMPLEX_VECTOR, COMPLEX_ROW_VECTOR, COMPLEX_MATRIX)
_DEEPEST = "[]" * len(DEPTHS)
_TO_COMPLEX = listed("complex -> complex")
_TO_REAL = listed("complex -> real")

# Bodies in x and y, the real and imaginary parts of z.
_BODIES = {
    "exp": "real r = exp(x); return to_complex(r * cos(y), is_inf(r) && y == 0 ? y : r * sin(y));",
    "log": "return to_complex(log(hypot(x, y)), atan2(y, x));",
    "log10": "return to_complex(log10(hypot(x, y)), atan2(y, x) / log10());",
    "sqrt": """
        real side = atan2(y, -1.0) > 0 ? 1.0 : -1.0;
        real major = sqrt(0.5 * hypot(x, y) + 0.5 * (x < 0 ? -x : x));
        real minor = major == 0 ? y : 0.5 * y / major;
        return to_complex(x < 0 ? side * minor : major, x < 0 ? side * major : minor);
    """,
    "sin": "return to_complex(sin(x) * cosh(y), cos(x) * sinh(y));",
    "cos": "return to_complex(cos(x) * cosh(y), -sin(x) * sinh(y));",
    "sinh": "return to_complex(sinh(x) * cos(y), cosh(x) * sin(y));",
    "cosh": "return to_complex(cosh(x) * cos(y), sinh(x) * sin(y));",
    "tanh": """
        real t = tanh(x);
        real sech_square = exp(2 * log2() - log1p_exp(2 * x) - log1p_exp(-2 * x));
        real scale = square(t) + square(cos(y)) * sech_square;
        return to_complex(t / scale, sin(y) * cos(y) * sech_square / scale);
    """,
    "asin": """
        complex a = sqrt(to_complex(1 - x, -y));
        complex b = sqrt(to_complex(1 + x, y));
        return to_complex(atan2(x, get_real(a) * get_real(b) - get_imag(a) * get_imag(b)),
                          asinh(get_real(a) * get_imag(b) - get_imag(a) * get_real(b)));
    """,
    "acos": """
        complex a = sqrt(to_complex(1 - x, -y));
        complex b = sqrt(to_complex(1 + x, y));
        return to_complex(2 * atan2(get_real(a), get_real(b)),
                          asinh(get_real(b) * get_imag(a) - get_imag(b) * get_real(a)));
    """,
    "acosh": """
        complex a = sqrt(to_complex(x - 1, y));
        complex b = sqrt(to_complex(x + 1, y));
        return to_complex(asinh(get_real(a) * get_real(b) + get_imag(a) * get_imag(b)),
                          2 * atan2(get_imag(a), get_real(b)));
    """,
    "atanh": """
        real side = x < 0 ? -1.0 : 1.0;
        return to_complex(0.25 * side * log1p(4 * side * x / (square(1 - side * x) + square(y))),
                          0.5 * atan2(2 * y, (1 - x) * (1 + x) - square(y)));
    """,
    "proj": """
        int far = is_inf(x) || is_inf(y);
        return to_complex(far ? positive_infinity() : x, far ? 0.0 : y);
    """,
}
# Each of these is the other function, with the real and imaginary parts exchanged before and after.
_BODIES |= {
    name: f"complex w = {other}(to_complex(y, x)); return to_complex(get_imag(w), get_real(w));"
    for name, other in (("tan", "tanh"), ("asinh", "asin"), ("atan", "atanh"))
}

_POLAR = """
int valid = r >= 0 && !is_inf(theta);
return to_complex(valid ? r * cos(theta) : not_a_number(), valid ? r * sin(theta) : 0.0);
"""

# The size and angle of (a + ib)^(c + id). A base of zero has no logarithm.
_POWER_SIZE = "pow(hypot(a, b), c) * exp(-d * atan2(b, a))"
_POWER_ANGLE = "a == 0 && b == 0 && (c > 0 || d == 0) ? 0.0 : c * atan2(b, a) + d * log(hypot(a, b))"
_POWER_PARTS = "get_real(z), get_imag(z), get_real(w), get_imag(w)"


def _containers() -> Iterator[Type]:
    return (element.array(depth) for depth in DEPTHS for element in _ELEMENTS)


def _part(whole: Type) -> Type:
    return Type(whole.kind.partition("_")[2] or "real", whole.dims)


def _power_signatures() -> Iterator[Signature]:
    return broadcast(nested(*_ELEMENTS), COMPLEX)


def _power_part_signatures() -> Iterator[Signature]:
    for signature in _power_signatures():
        base, exponent = map(_part, signature.params)
        yield Signature((base, base, exponent, exponent), _part(signature.result))


def _of_parts(name: str, signatures: Signatures, body: str) -> Definition:
    return Definition(name, ("z",), signatures, f"real x = get_real(z); real y = get_imag(z); {body}")


ENTRIES = (
    *(_of_parts(name, _TO_COMPLEX, body) for name, body in _BODIES.items()),
    _of_parts("arg", _TO_REAL, "return atan2(y, x);"),
    _of_parts("norm", _TO_REAL, "return x * x + y * y;"),
    Definition("polar", ("r", "theta"), listed("real, real -> complex"), _POLAR),
    Definition(
        "abs",
        ("z",),
        lambda: (Signature((whole,), _part(whole)) for whole in _containers()),
        "return hypot(get_real(z), get_imag(z));",
    ),
    Definition(
        "conj",
        ("z",),
        lambda: (Signature((whole,), whole) for whole in _containers()),
        "return to_complex(get_real(z), -get_imag(z));",
    ),
    # Stan lists `pow` for one more array dimension than the functions that it is built from.
    *(
        Intrinsic(name, listed(f"complex{_DEEPEST} -> real{_DEEPEST}"), private=True)
        for name in ("get_real", "get_imag")
    ),
    Intrinsic("to_complex", listed(f"real{_DEEPEST}, real{_DEEPEST} -> complex{_DEEPEST}"), private=True),
    Definition(
        "pow",
        ("z", "w"),
        _power_signatures,
        f"return to_complex(power_real_part({_POWER_PARTS}), power_imaginary_part({_POWER_PARTS}));",
    ),
    *(
        scalar(
            name,
            reals("a b c d"),
            f"{_POWER_SIZE} * {wave}({_POWER_ANGLE})",
            signatures=_power_part_signatures,
            private=True,
        )
        for name, wave in (("power_real_part", "cos"), ("power_imaginary_part", "sin"))
    ),
)
