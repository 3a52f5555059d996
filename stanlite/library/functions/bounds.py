"""The transforms of `lower`, `upper`, `offset` and `multiplier`. An infinite bound is no bound."""

from collections.abc import Iterator, Mapping
from itertools import product

from stanlite.library.conditions import FINITE, POSITIVE_FINITE
from stanlite.library.entries import Arg, Condition, Definition, Entry, Scalar
from stanlite.library.signatures import DEPTHS
from stanlite.syntax.types import MATRIX, REAL, ROW_VECTOR, VECTOR, Signature

_CONTAINERS = (REAL.array(), VECTOR, ROW_VECTOR, MATRIX)
_NO_LOWER = "lb == negative_infinity()"
_NO_UPPER = "ub == positive_infinity()"
_SIZE = "((1.0 - 2 * (y < 0)) * y)"  # Not `abs`, whose slope of zero at zero would hide the curvature there.


def _family(
    stem: str,
    settings: Mapping[str, Condition | None],
    *,
    constrain: str,
    log_jacobian: str,
    unconstrain: str,
    inside: Condition | None = None,
) -> Iterator[Entry]:
    """The three functions of `y` and its `settings`, each of which is a scalar or has the shape of `y`."""

    def signatures() -> Iterator[Signature]:
        for whole in (REAL, *(element.array(depth) for depth in DEPTHS for element in _CONTAINERS)):
            for choice in product(dict.fromkeys((REAL, whole)), repeat=len(settings)):
                yield Signature((whole, *choice), whole)

    names = ("y", *settings)
    checked = [Arg(name, condition) for name, condition in settings.items()]
    yield Scalar(f"{stem}_constrain", (Arg("y"), *checked), formula=constrain, signatures=signatures)
    yield Scalar(
        f"{stem}_unconstrain", (Arg("y", inside), *checked), formula=unconstrain, signatures=signatures
    )
    yield Scalar(
        f"{stem}_log_slope", tuple(map(Arg, names)), formula=log_jacobian, signatures=signatures, private=True
    )
    arguments = ", ".join(names)
    body = f"jacobian += {stem}_log_slope({arguments}); return {stem}_constrain({arguments});"
    yield Definition(f"{stem}_jacobian", names, signatures, body)


ENTRIES = (
    *_family(
        "lower_bound",
        {"lb": None},
        constrain=f"{_NO_LOWER} ? y : exp(y) + lb",
        log_jacobian=f"{_NO_LOWER} ? 0.0 : y",
        unconstrain=f"{_NO_LOWER} ? y : log(y - lb)",
        inside=Condition(f"x >= lb || {_NO_LOWER}", "at least its lower bound"),
    ),
    *_family(
        "upper_bound",
        {"ub": None},
        constrain=f"{_NO_UPPER} ? y : ub - exp(y)",
        log_jacobian=f"{_NO_UPPER} ? 0.0 : y",
        unconstrain=f"{_NO_UPPER} ? y : log(ub - y)",
        inside=Condition(f"x <= ub || {_NO_UPPER}", "at most its upper bound"),
    ),
    *_family(
        "lower_upper_bound",
        {"lb": None, "ub": Condition("x > lb", "greater than the lower bound")},
        constrain=f"""{_NO_UPPER} ? lower_bound_constrain(y, lb)
            : {_NO_LOWER} ? ub - exp(y)
            : lb + (ub - lb) * inv_logit(y)""",
        log_jacobian=f"""{_NO_UPPER} ? lower_bound_log_slope(y, lb)
            : {_NO_LOWER} ? y
            : log(ub - lb) - {_SIZE} - 2 * log1p_exp(-{_SIZE})""",
        unconstrain=f"""{_NO_UPPER} ? ({_NO_LOWER} ? y : log(y - lb))
            : {_NO_LOWER} ? log(ub - y)
            : log(y - lb) - log(ub - y)""",
        inside=Condition("x >= lb && x <= ub", "between its bounds"),
    ),
    *_family(
        "offset_multiplier",
        {"mu": FINITE, "sigma": POSITIVE_FINITE},
        constrain="mu + sigma * y",
        log_jacobian="log(sigma)",
        unconstrain="(y - mu) / sigma",
    ),
)
