"""The coefficients of Adams–Moulton and backward differentiation formulas, in Nordsieck's form.

They follow Radhakrishnan and Hindmarsh (1993), "Description and use of LSODE", chapters 2 and 3.
"""

from math import factorial

ADAMS, BDF = 0, 1
TERMS = 8  # Of the polynomial that is carried along.
HIGHEST_ORDERS = (TERMS - 1, 5)
# After a formula's weights come the factors that turn differences into the errors of three orders.
ERROR_BELOW, ERROR, ERROR_ABOVE, LINE = TERMS, TERMS + 1, TERMS + 2, TERMS + 3


def _rising(count: int) -> list[int]:
    """The coefficients of (x + 1) ... (x + count), lowest first."""
    product = [1]
    for root in range(1, count + 1):
        product = [root * a + b for a, b in zip([*product, 0], [0, *product], strict=True)]
    return product


def _last_step_integral(coefficients: list[int]) -> float:
    return sum((-1) ** i * c / (i + 1) for i, c in enumerate(coefficients))


def _adams_error(order: int) -> float:
    return abs(_last_step_integral([0, *_rising(order - 1)])) / factorial(order)


def _line(family: int, order: int) -> list[float]:
    if family == ADAMS:
        slope = _rising(order - 1)
        weights = [_last_step_integral(slope), *(c / (i + 1) for i, c in enumerate(slope))]
        weights = [weight / weights[1] for weight in weights]
        errors = [_adams_error(order - 1) * factorial(order), _adams_error(order), _adams_error(order + 1)]
    else:
        weights = [c / _rising(order)[1] for c in _rising(order)]
        errors = [factorial(order - 1), weights[0] / (order + 1), weights[0] / (order + 2)]
    return [*weights, *[0.0] * (TERMS - len(weights)), *errors]


# The line of an order starts at `LINE * (family * (TERMS - 1) + order - 1)`.
FORMULAS = tuple(
    float(x) for family in (ADAMS, BDF) for order in range(1, TERMS) for x in _line(family, order)
)
