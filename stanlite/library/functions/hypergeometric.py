"""Hypergeometric functions."""

from stanlite.library.entries import Arg, Condition, Definition, Expansion, Primitive
from stanlite.library.scalars import scalar
from stanlite.library.signatures import listed
from stanlite.syntax.types import REAL
from stanlite_runtime import hypergeometric

_LISTS = listed("vector|row_vector|real[], vector|row_vector|real[], real -> real")

_GENERAL = """
for (i in 1:size(a))
  if (!(abs(a[i]) < positive_infinity())) reject("a[", i, "] is ", a[i], ", but must be finite");
for (i in 1:size(b))
  if (!(abs(b[i]) < positive_infinity())) reject("b[", i, "] is ", b[i], ", but must be finite");
if (!(abs(z) < positive_infinity())) reject("z is ", z, ", but must be finite");
if ((size(a) > size(b) + 1 && z != 0) || (size(a) == size(b) + 1 && abs(z) > 1))
  reject("z is ", z, ", where the series diverges");
return hypergeometric_series(to_array_1d(a), to_array_1d(b), z);
"""

_THREE_TWO = """
if (size(a) != 3 || size(b) != 2)
  fatal_error("a and b have sizes ", size(a), " and ", size(b), ", but must have sizes 3 and 2");
return hypergeometric_pFq(a, b, z);
"""

# For z < 0, Pfaff's transformation takes one upper parameter from b, and gives an argument in (0, 1).
# Taking the larger converges faster, but if that leaves a negative parameter the terms cancel.
_GAUSS = """
if (!(abs(a1) + abs(a2) + abs(b) + abs(z) < positive_infinity()))
  reject("the arguments are ", a1, ", ", a2, ", ", b, " and ", z, ", but must be finite");
real low = a1 < a2 ? a1 : a2;
real high = a1 < a2 ? a2 : a1;
int ends = (low <= 0 && low == floor(low)) || (high <= 0 && high == floor(high));
if (z != 0 && b <= 0 && b == floor(b) && !ends) reject("b is ", b, ", where the series has a pole");
if (z > 1 && !ends && b != a1 && b != a2) reject("z is ", z, ", where the series diverges");
if (z == 1 && !ends && b <= a1 + a2) reject("z is 1, where the series diverges unless b > a1 + a2");
real factor = 1;
array[2] real upper_parameters = {a1, a2};
real argument = z;
if (z == 1 && b > 0 && b > high && b > a1 + a2 + 1) {
  factor = exp(log_rising_factorial(b - a1, a1) - log_rising_factorial(b - a1 - a2, a1));
  // That is Gauss's sum. The next factor is 1, and supplies the slope in z.
  factor *= 1 + (z - 1) * a1 * a2 / (b - a1 - a2 - 1);
  argument = 0;
} else if ((z < 0 || z > 1) && !ends) {
  int replace_high = b >= high || b - high == floor(b - high);
  real kept = replace_high ? low : high;
  factor = pow(1 - z, -kept);
  upper_parameters = {kept, b - (replace_high ? high : low)};
  argument = z / (z - 1);
}
return factor * hypergeometric_series(upper_parameters, {b}, argument);
"""

_SHIFTED = "hypergeometric_series(to_array_1d(to_vector(a) + 1), to_array_1d(to_vector(b) + 1), z)"
_SLOPE_IN_Z = f"prod(a) == 0 ? 0.0 : change * prod(a) / prod(b) * {_SHIFTED}"

# A term's derivatives do not vanish with a factor of it, so `bound` leaves those out, while the series can converge.
# So a Gauss series that ends needs Pfaff's transformation too.
_SERIES = """
array[size(a)] real above = a;
real x = z;
real term = 1;
if (size(a) == 2 && size(b) == 1 && z < -0.9) {
  int replaced = a[1] < a[2] ? 2 : 1;
  above[replaced] = b[1] - a[replaced];
  x = z / (z - 1);
  term = pow(1 - z, -a[3 - replaced]);
}
real extent = sum(abs(above)) + sum(abs(b));
int converges = size(a) <= size(b) || (size(a) == size(b) + 1 && abs(x) < 1);
real total = term;
real bound = term;
int k = 0;
while ((k < extent + 4 || bound > 1e-20 * abs(total)) && k < 100000 && (converges || term != 0 || k < 4)) {
  term *= x / (k + 1);
  bound *= abs(x) / (k + 1);
  for (i in 1:size(a)) {
    term *= above[i] + k;
    bound *= fmax(abs(above[i] + k), 1);
  }
  for (i in 1:size(b)) {
    term /= b[i] + k;
    bound /= abs(b[i] + k);
  }
  total += term;
  k += 1;
}
return total * (k < 100000 ? 1 : not_a_number());
"""

ENTRIES = (
    scalar(
        "hypergeometric_1F0",
        (Arg("a"), Arg("z", Condition("abs(x) < 1", "strictly between -1 and 1"))),
        "exp(-a * log1m(z))",
    ),
    Definition(
        "hypergeometric_2F1",
        ("a1", "a2", "b", "z"),
        listed("real, real, real, real -> real"),
        _GAUSS,
        approximated=True,
    ),
    Definition("hypergeometric_3F2", ("a", "b", "z"), _LISTS, _THREE_TWO, approximated=True),
    Definition("hypergeometric_pFq", ("a", "b", "z"), _LISTS, _GENERAL, approximated=True),
    Primitive(
        "hypergeometric_series",
        {"a": REAL.array(), "b": REAL.array(), "z": REAL},
        REAL,
        (),
        hypergeometric.pfq_forward,
        hypergeometric.pfq_reverse,
        scratch=str(hypergeometric.SCRATCH),
        failure="the series meets a pole, converges too slowly, or loses too many digits to cancellation",
        private=True,
        tangents={"z": _SLOPE_IN_Z},
        expansion=Expansion(("a", "b"), _SERIES),
    ),
)
