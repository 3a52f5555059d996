"""Scalar formulas of the parameters' elements, with the data already put in."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.syntax.spans import NOWHERE, Span

INF = math.inf
Interval = tuple[float, float]


@dataclass(eq=False, slots=True)
class Symbol:
    """`op(*args)`. Equal formulas are one object, so that terms cancel by identity.

    Besides arithmetic, `op` is "element" (of the parameter `label`), "density", "lcdf" or "lccdf" (of the
    family `label`), "at" (an element of a container of unknown shape), or a kind of `opaque` value.
    """

    op: str
    args: tuple["Scalar", ...]
    label: str = ""
    span: Span = NOWHERE


Scalar = Symbol | float

# Each is monotone on its domain.
MONOTONE: Mapping[str, tuple[Callable[[Any], Any], Interval]] = {
    "exp": (np.exp, (-INF, INF)),
    "log": (np.log, (0.0, INF)),
    "inv_logit": (lambda x: 1 / (1 + np.exp(-x)), (-INF, INF)),
    "tanh": (np.tanh, (-INF, INF)),
}
_NUMERIC: Mapping[str, Callable[..., Any]] = {
    **{name: function for name, (function, _) in MONOTONE.items()},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "abs": np.abs,
}
# Ranges of opaque functions, and those that are non-negative whenever their arguments are.
_RANGES = {
    **dict.fromkeys(("Phi", "Phi_approx", "inv_cloglog", "softmax"), (0.0, 1.0)),
    **dict.fromkeys(("log1p_exp", "dot_self", "sd", "variance", "norm1", "norm2", "hypot"), (0.0, INF)),
}
_KEEP_SIGN = frozenset(
    {"sum", "mean", "prod", "min", "max", "multiply", "dot_product", "cumulative_sum", "fmin", "fmax"}
    | {
        "rows_dot_product",
        "columns_dot_product",
        "csr_matrix_times_vector",
        "fma",
        "append_row",
        "append_col",
    }
)
# Opaque values that exist wherever their arguments do. "given" gathers a density's arguments.
ALWAYS_DEFINED = frozenset(
    {*_RANGES, *_KEEP_SIGN, "given", "transpose", "diag_pre_multiply", "diag_post_multiply"}
)


class Formulas:
    """Makes symbols, and lists them with arguments before results."""

    def __init__(self) -> None:
        self.symbols: list[Symbol] = []
        self._known: dict[tuple[Any, ...], Symbol] = {}

    def new(self, op: str, args: Iterable[Scalar] = (), label: str = "", span: Span = NOWHERE) -> Symbol:
        symbol = Symbol(op, tuple(args), label, span)
        self.symbols.append(symbol)
        return symbol

    def shared(self, op: str, args: tuple[Scalar, ...], label: str = "", span: Span = NOWHERE) -> Symbol:
        key = (op, args, label)
        if key not in self._known:
            self._known[key] = self.new(op, args, label, span)
        return self._known[key]

    def apply(self, op: str, *args: Scalar) -> Scalar:
        if not any(isinstance(arg, Symbol) for arg in args):
            with np.errstate(all="ignore"):
                return float(_NUMERIC[op](*map(np.float64, args)))  # type: ignore[arg-type]
        if (op in "+-" and args[1] == 0) or (op in "*/^" and args[1] == 1):
            return args[0]
        if (op == "+" and args[0] == 0) or (op == "*" and args[0] == 1):
            return args[1]
        inner = args[0]
        if isinstance(inner, Symbol) and (op, inner.op) == ("log", "exp"):
            return inner.args[0]
        return self.shared(op, args)


# Stan's functions of scalars in terms of the few operations above.
Rule = Callable[..., Scalar]
RULES: Mapping[str, Rule] = {
    **{name: (lambda f, x, name=name: f(name, x)) for name in (*MONOTONE, "abs")},
    "pow": lambda f, x, y: f("^", x, y),
    "sqrt": lambda f, x: f("^", x, 0.5),
    "square": lambda f, x: f("^", x, 2.0),
    "inv": lambda f, x: f("^", x, -1.0),
    "inv_sqrt": lambda f, x: f("^", x, -0.5),
    "inv_square": lambda f, x: f("^", x, -2.0),
    "log10": lambda f, x: f("/", f("log", x), math.log(10)),
    "log1p": lambda f, x: f("log", f("+", 1.0, x)),
    "log1m": lambda f, x: f("log", f("-", 1.0, x)),
    "log_inv_logit": lambda f, x: f("log", f("inv_logit", x)),
    "log1m_inv_logit": lambda f, x: f("log", f("-", 1.0, f("inv_logit", x))),
}


def symbols_in(roots: Iterable[Scalar]) -> set[Symbol]:
    pending = [root for root in roots if isinstance(root, Symbol)]
    seen = set(pending)
    while pending:
        for arg in pending.pop().args:
            if isinstance(arg, Symbol) and arg not in seen:
                seen.add(arg)
                pending.append(arg)
    return seen


def elements_in(roots: Iterable[Scalar]) -> set[Symbol]:
    return {symbol for symbol in symbols_in(roots) if symbol.op == "element"}


class Sum:
    """A constant plus weighted symbols. Logs are of absolute values, and are expanded as far as they go."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas
        self.constant = 0.0
        self.weights: dict[Symbol, float] = {}
        self.spans: dict[Symbol, Span] = {}

    def add(self, term: Scalar, weight: float = 1.0, span: Span = NOWHERE) -> None:
        pending = [(term, weight, False)]
        while pending:
            term, weight, logged = pending.pop()
            if not isinstance(term, Symbol):
                value = self.formulas.apply("log", abs(term)) if logged else term
                assert not isinstance(value, Symbol)
                self.constant += weight * value if weight else 0.0
                continue
            parts = _log_parts(term) if logged else _linear_parts(term)
            if parts is not None:
                pending += [(part, weight * factor, log) for part, factor, log in parts]
                continue
            atom = self.formulas.shared("log", (term,)) if logged else term
            self.spans.setdefault(atom, span)
            total = self.weights.get(atom, 0.0) + weight
            if abs(total) < 1e-12:
                self.weights.pop(atom, None)
            else:
                self.weights[atom] = total


_Parts = list[tuple[Scalar, float, bool]]


def _linear_parts(term: Symbol) -> _Parts | None:
    match term.op, term.args:
        case "+" | "total", args:
            return [(arg, 1.0, False) for arg in args]
        case "-", (left, right):
            return [(left, 1.0, False), (right, -1.0, False)]
        case ("*", (float(factor), other)) | ("*", (other, float(factor))):
            return [(other, factor, False)]
        case "/", (other, float(divisor)) if divisor:
            return [(other, 1 / divisor, False)]
        case "log", (inner,):
            return [(inner, 1.0, True)]
    return None


def _log_parts(term: Symbol) -> _Parts | None:
    match term.op, term.args:
        case "*" | "/", (left, right):
            return [(left, 1.0, True), (right, 1.0 if term.op == "*" else -1.0, True)]
        case "^", (base, float(power)):
            return [(base, power, True)]
        case "abs" | "exp", (inner,):
            return [(inner, 1.0, term.op == "abs")]
    return None


class Intervals:
    """A range that holds each symbol's values, or None where nothing is known."""

    def __init__(self, formulas: Formulas, limits: Mapping[Symbol, list[tuple[Scalar, Scalar]]]) -> None:
        self.known: dict[Symbol, Interval | None] = {}
        # A limit may be a later symbol than its element, so a second pass can narrow the first.
        with np.errstate(all="ignore"):
            for _ in range(2):
                for symbol in formulas.symbols:
                    if symbol.op == "element":
                        ends = [(self.lowest(low), self.highest(high)) for low, high in limits[symbol]]
                        self.known[symbol] = max(end[0] for end in ends), min(end[1] for end in ends)
                    elif symbol.op != "density":
                        self.known[symbol] = self._compute(symbol)

    def of(self, value: Scalar) -> Interval | None:
        return self.known.get(value) if isinstance(value, Symbol) else (value, value)

    def lowest(self, value: Scalar) -> float:
        return (self.of(value) or (-INF, INF))[0]

    def highest(self, value: Scalar) -> float:
        return (self.of(value) or (-INF, INF))[1]

    def _compute(self, symbol: Symbol) -> Interval | None:
        op, ranges = symbol.op, [self.of(arg) for arg in symbol.args]
        if op == "opaque" and symbol.label in _RANGES:
            return _RANGES[symbol.label]
        if op == "at":
            return ranges[0]
        known = [interval for interval in ranges if interval is not None]
        if len(known) < len(ranges):
            return {"exp": (0.0, INF), "abs": (0.0, INF), "inv_logit": (0.0, 1.0)}.get(op)
        if op == "total" or (op == "opaque" and symbol.label in _KEEP_SIGN):
            return (0.0 if all(low >= 0 for low, _ in known) else -INF), INF
        return _arithmetic(op, *known) if op in _NUMERIC else None


def _arithmetic(op: str, first: Interval, second: Interval = (0.0, 0.0)) -> Interval:
    low, high = first
    if op == "abs" or (op == "^" and second[0] == second[1] and second[0] % 2 == 0):
        low, high = max(low, -high, 0.0), max(-low, high)
    if op == "abs":
        return low, high
    if op in MONOTONE:
        function, domain = MONOTONE[op]
        return (float(function(low)), float(function(high))) if low >= domain[0] else (-INF, INF)
    if op == "/" and (second[0] >= 0 or second[1] < 0):
        op, second = "*", (float(np.divide(1.0, second[1])), float(np.divide(1.0, second[0] + 0.0)))
    if op == "/" or (op == "^" and low < 0):
        return -INF, INF
    corners = [float(_NUMERIC[op](a, b)) for a in (low, high) for b in second]
    if op == "*":  # The ends are open, so zero times infinity is zero.
        corners = [0.0 if math.isnan(corner) else corner for corner in corners]
    corners = [corner for corner in corners if not math.isnan(corner)] or [-INF, INF]
    return min(corners), max(corners)
