"""Draws from the built-in univariate families, by the library's own recipes, and between any bounds."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from stanlite.library import table
from stanlite.library.entries import Distribution
from stanlite.protocols import FloatArray
from stanlite.structure.tape import scalars
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_expression

Random = np.random.Generator
_LARGEST, _LEAST = np.finfo(float).max, np.finfo(float).tiny
_LARGEST_COUNT = 2.0**53  # Above this a double has no room for the difference from a normal.
_MOST_ROUNDS, _LEAST_ACCEPTED = 200, 0.02
_WITHOUT_RNG = {"binomial_logit": "success_count_rng(N, inv_logit(alpha))"}  # Stan has none.


def log_gammas(random: Random, shape: Any) -> Any:
    """The logarithms of gamma variates, which for a small `shape` would round to zero."""
    return np.log(random.standard_gamma(shape + 1)) - random.standard_exponential(np.shape(shape)) / shape


def _event_counts(random: Random, rate: FloatArray) -> Any:
    is_small = rate < _LARGEST_COUNT
    found = random.poisson(np.where(is_small, rate, 0.0)).astype(float)
    large = rate[~is_small]
    found[~is_small] = large + np.sqrt(large) * random.standard_normal(large.shape)
    return found


def _whole(*values: FloatArray) -> list[Any]:
    return [np.minimum(each, _LARGEST_COUNT).astype(np.int64) for each in values]


_SOURCES: dict[str, Callable[..., Any]] = {
    "standard_gamma_rng": lambda random, shape: random.standard_gamma(shape),
    "log_standard_gamma_rng": log_gammas,
    "log_odds_rng": lambda random, a, b: log_gammas(random, a) - log_gammas(random, b),
    "centred_von_mises_rng": lambda random, kappa: random.vonmises(0.0, kappa),
    "integer_rng": lambda random, low, high: random.integers(*_whole(low, high), endpoint=True),
    "event_count_rng": _event_counts,
    "success_count_rng": lambda random, trials, chance: random.binomial(*_whole(trials), chance),
    "urn_count_rng": lambda random, draws, good, bad: random.hypergeometric(*_whole(good, bad, draws)),
}


@cache
def _recipe(name: str) -> ast.Expr | None:
    text = table.univariate_distributions()[name].rng or _WITHOUT_RNG.get(name)
    return parse_expression(text) if text else None


def can_draw(family: Distribution) -> bool:
    return _recipe(family.name) is not None


def _followed(expr: Any, values: Mapping[str, Any], random: Random, shape: tuple[int, ...]) -> Any:
    match expr:
        case ast.IntLiteral(value) | ast.RealLiteral(value):
            return np.float64(value)
        case ast.Variable(name):
            return values[name]
        case ast.Unary(op, operand):
            name, operands = table.UNARY_OPERATORS[op], [operand]
        case ast.Binary(op, left, right):
            name, operands = table.BINARY_OPERATORS[op], [left, right]
        case _:
            name, operands = expr.name, expr.args
    args = [_followed(each, values, random, shape) for each in operands]
    if name == "standard_normal_rng":
        return random.standard_normal(shape)
    if name == "standard_uniform_rng":
        return np.maximum(random.random(shape), 2.0**-54)
    if name in _SOURCES:
        return np.asarray(_SOURCES[name](random, *(np.broadcast_to(each, shape) for each in args)), float)
    return scalars.function(name, args)


def _unbounded(family: Distribution, params: Sequence[Any], shape: tuple[int, ...], random: Random) -> Any:
    """NaN where the parameters are not valid."""
    values = scalars.named(family, params)
    is_valid = scalars._are_valid(family.params, values)
    if not np.all(is_valid):
        examples = scalars.named(family, family.example)
        values = {name: np.where(is_valid, value, examples[name]) for name, value in values.items()}
    found = np.broadcast_to(_followed(_recipe(family.name), values, random, shape), shape)
    if not family.variate.type.is_int:  # What rounds onto an end of the support stays just inside.
        low, high = scalars.support(family, params)
        found = inside(found, low, high)
    return found if np.all(is_valid) else np.where(is_valid, found, np.nan)


def inside(values: Any, low: Any, high: Any) -> Any:
    """As near to `values` as doubles can be that lie strictly between the bounds."""
    return np.clip(values, np.nextafter(low, np.inf) + _LEAST, np.nextafter(high, -np.inf) - _LEAST)


def variates(
    family: Distribution, params: Sequence[Any], low: Any, high: Any, shape: tuple[int, ...], random: Random
) -> FloatArray:
    """From the family cut to [`low`, `high`]: by rejection, and where that is slow by inverting the log CDF."""

    def proposed(own: Sequence[Any], start: Any, end: Any, size: tuple[int, ...]) -> Any:
        found = _unbounded(family, own, size, random)
        if family.period:
            first = np.where(
                np.isfinite(start), start, np.where(np.isfinite(end), end, np.pi) - family.period
            )
            found = first + (found - first) % family.period
        return found

    found = np.array(proposed(params, low, high, shape))
    if not (left := np.flatnonzero((found < low) | (found > high))).size:
        return found
    low, high, *params = (np.broadcast_to(each, shape).flat[left] for each in (low, high, *params))
    for _ in range(_MOST_ROUNDS):
        found.flat[left] = again = proposed(params, low, high, left.shape)
        is_out = (again < low) | (again > high)
        left, low, high, *params = (each[is_out] for each in (left, low, high, *params))
        if not left.size or (left.size > 100 and is_out.mean() > 1 - _LEAST_ACCEPTED):
            break
    if left.size:
        found.flat[left] = _inverted(family, params, low, high, random)
    return found


def _inverted(family: Distribution, params: Sequence[Any], low: Any, high: Any, random: Random) -> Any:
    """Each draw is found in whichever tail keeps its digits."""
    is_int = family.variate.type.is_int
    low, high = (np.ceil(low) - 1, np.minimum(np.floor(high), _LARGEST_COUNT)) if is_int else (low, high)
    mass = scalars.log_window(family, low, high, params)
    share = mass - random.standard_exponential(mass.shape)
    beneath = scalars.log_window(family, -np.inf, low, params)
    is_upper = beneath > np.log(0.5)
    outer = np.where(is_upper, scalars.log_window(family, high, np.inf, params), beneath)
    target = np.logaddexp(np.where(np.isnan(outer) & (high >= _LARGEST_COUNT), -np.inf, outer), share)

    def is_past(x: FloatArray) -> Any:
        x = np.floor(x) if is_int else x
        tail = scalars.log_window(
            family, np.where(is_upper, x, -np.inf), np.where(is_upper, np.inf, x), params
        )
        # A CDF may fail far out, where all the mass or none of it lies below.
        return np.where(np.isnan(tail), x > 0, np.where(is_upper, tail <= target, tail >= target))

    found = least_where(is_past, low + is_int * 0.99, high)
    return np.where(np.isfinite(mass), np.maximum(np.floor(found), low + 1) if is_int else found, np.nan)


def least_where(holds: Callable[[FloatArray], Any], low: Any, high: Any) -> FloatArray:
    """The least double in (`low`, `high`] from which on a test holds. Bisecting their bits needs no scale."""

    def turned(bits: Any) -> Any:
        return np.where(bits < 0, np.int64(-(2**63)) - bits, bits)

    start, end = (turned(np.clip(each, -_LARGEST, _LARGEST).view(np.int64)) for each in (low, high))
    for _ in range(64):
        middle = (start >> 1) + (end >> 1) + (start & end & 1)
        is_past = holds(turned(middle).view(float)) & (middle > start)
        start, end = np.where(is_past, start, middle), np.where(is_past, middle, end)
    return np.asarray(turned(end).view(float))
