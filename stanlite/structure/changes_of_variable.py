"""Densities of a function of one parameter element, such as `exp(log_sigma) ~ gamma(2, 1)`."""

from dataclasses import dataclass

from stanlite.structure.symbols import INF, Formulas, Intervals, Scalar, Symbol, elements_in


@dataclass(frozen=True, slots=True)
class Change:
    """A monotone map from an element's range onto (`low`, `high`), with its derivative."""

    low: Scalar
    high: Scalar
    slope: Scalar
    others: tuple[Scalar, ...] = ()  # What else the map depends on.


def change_of_variable(
    variate: Symbol, element: Symbol, bounds: tuple[Scalar, Scalar], formulas: Formulas, intervals: Intervals
) -> Change | None:
    """None unless `variate` is a chain of monotone steps from `element`, whose image is known."""
    steps: list[tuple[Symbol, int]] = []
    while variate is not element:
        inner = [i for i, arg in enumerate(variate.args) if element in elements_in([arg])]
        if len(inner) != 1 or len(steps) > 30:
            return None
        steps.append((variate, inner[0]))
        argument = variate.args[inner[0]]
        assert isinstance(argument, Symbol)
        variate = argument
    change: Change | None = Change(*bounds, 1.0)
    for step, position in reversed(steps):
        change = change and _after(change, step, position, formulas, intervals)
    return change


def _after(
    change: Change, step: Symbol, position: int, formulas: Formulas, intervals: Intervals
) -> Change | None:
    apply, x = formulas.apply, step.args[position]
    other = step.args[1 - position] if len(step.args) == 2 else 0.0
    low, high = change.low, change.high
    if isinstance(low, Symbol) or isinstance(high, Symbol):
        return None
    rising, positive = True, intervals.lowest(other) >= 0 and other != 0
    slope: Scalar
    match step.op:
        case "+" | "-":
            rising, slope = step.op == "+" or position == 0, 1.0
        case "*" | "/" if positive or (isinstance(other, float) and other < 0):
            if step.op == "/" and position == 1:
                if low < 0:
                    return None
                rising, slope = not positive, apply("/", step, x)
            else:
                rising, slope = positive, apply(step.op, 1.0, other)
        case "^" if position == 0 and low >= 0 and isinstance(other, float) and other:
            rising, slope = other > 0, apply("*", other, apply("/", step, x))
        case "exp":
            slope = step
        case "log" if low >= 0:
            slope = apply("/", 1.0, x)
        case "inv_logit":
            slope = apply("*", step, apply("-", 1.0, step))
        case "tanh":
            slope = apply("-", 1.0, apply("^", step, 2.0))
        case "logit" if low >= 0 and high <= 1:
            slope = apply("/", 1.0, apply("*", x, apply("-", 1.0, x)))
        case _:
            return None

    def image(end: float) -> Scalar:
        if step.op == "logit":
            return apply("log", apply("/", end, 1 - end))
        # A finite symbol leaves an infinite end, and a factor leaves zero, as the number 1 would.
        settled = isinstance(other, Symbol) and (abs(end) == INF or (end == 0 and step.op in "*/"))
        operands = [1.0 if settled else other] * len(step.args)
        operands[position] = end
        return apply(step.op, *operands)

    ends = (image(low), image(high)) if rising else (image(high), image(low))
    return Change(*ends, apply("*", change.slope, slope), (*change.others, other))
