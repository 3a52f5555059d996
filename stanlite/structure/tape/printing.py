"""A block's operation on scalars, as Stan text."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stanlite.library import table
from stanlite.library.entries import Distribution, Scalar
from stanlite.structure.tape.nodes import Block, Ids, Tape
from stanlite.syntax import ast
from stanlite.syntax.printer import print_expression
from stanlite.syntax.walk import map_children
from stanlite.typecheck.names import template

# The text for an operand's nodes, and whether it must be an int.
Operand = Callable[[Ids, bool], str]

_SYMBOLS = {name: symbol for symbol, name in table.BINARY_OPERATORS.items() if symbol[0] != "."}
_FORMULAS = {
    "minus": "-{0}",
    "logical_negation": "{0} == 0",
    "logical_and": "{0} != 0 && {1} != 0",
    "logical_or": "{0} != 0 || {1} != 0",
    "times_or_zero": "{0} == 0 ? 0.0 : {0} * {1}",
    "select": "{0} != 0 ? {1} : {2}",
    "wall": "{0} != 0 ? negative_infinity() : 0.0",
    "log_softmax": "{0} - {1}",
    "min": "fmin({0}, {1})",
    "max": "fmax({0}, {1})",
}


def scalar_text(tape: Tape, block: Block, each: Operand) -> str:
    """For a function of scalars, a univariate density or a window."""
    if isinstance(block.family, Distribution):
        return _distribution(tape, block, block.family, each)
    return _function(block, each)


def _function(block: Block, each: Operand) -> str:
    if block.op in _FORMULAS or block.op in _SYMBOLS:
        args = [each(operand, False) for operand in block.operands]
        return (
            _FORMULAS[block.op].format(*args)
            if block.op in _FORMULAS
            else f" {_SYMBOLS[block.op]} ".join(args)
        )
    entries = [
        entry
        for entry in table.entries()[block.op]
        if isinstance(entry, Scalar) and len(entry.args) == len(block.operands)
    ]
    entry = min(entries, key=lambda entry: entry.result.is_int)
    args = [each(operand, arg.type.is_int) for operand, arg in zip(block.operands, entry.args, strict=True)]
    return _inlined(f"{block.op}({', '.join(args)})")


def _distribution(tape: Tape, block: Block, family: Distribution, each: Operand) -> str:
    specs = [family.variate] * (1 + (block.op == "window")) + [*family.params]
    args = [
        each(nodes, spec.type.is_int and bool(np.isfinite(tape.value[nodes]).all()))
        for nodes, spec in zip(block.operands, specs, strict=False)
    ]
    params = args[len(args) - len(family.params) :]
    if block.op == "window":
        return _window(family, args[0], args[1], params, [tape.value[end] for end in block.operands[:2]])
    value = call_text(f"{family.name}_{'lpmf' if family.variate.type.is_int else 'lpdf'}", args)
    if ends := block.operands[len(specs) :]:
        low, high = (each(end, False) for end in ends)
        mass = _window(family, low, high, params, [tape.value[end] for end in ends])
        value = f"{args[0]} < {low} || {args[0]} > {high} ? negative_infinity() : {value} - {mass}"
    if not block.is_conditional:
        return value
    # Here it runs even where its branch is not taken, and must then reject nothing.
    named = dict(zip((spec.name for spec in specs), args, strict=True))
    checks = [
        _filled(spec.condition.formula, named | {"x": named[spec.name]}) for spec in specs if spec.condition
    ]
    return f"{' && '.join(checks) or '1'} ? ({value}) : not_a_number()"


def call_text(name: str, args: Sequence[str]) -> str:
    has_bar = name.endswith(("_lpdf", "_lpmf", "_lupdf", "_lupmf", "cdf")) and len(args) > 1
    return f"{table.normalised_name(name)}({args[0] + ' | ' if has_bar else ''}{', '.join(args[has_bar:])})"


def _filled(formula: str, values: Mapping[str, str]) -> str:
    return f"({print_expression(template(formula, **{name: template(value) for name, value in values.items()}))})"


def _inlined(text: str) -> str:
    """With the formula of each private function, which a program cannot call."""

    def change(node: Any) -> Any:
        node = map_children(node, change)
        entry = table.entries()[node.name][0] if isinstance(node, ast.Call) else None
        if isinstance(entry, Scalar) and entry.private and entry.formula:
            return change(
                template(
                    entry.formula, **{arg.name: each for arg, each in zip(entry.args, node.args, strict=True)}
                )
            )
        return node

    return print_expression(change(template(text)))


def _window(family: Distribution, low: str, high: str, params: Sequence[str], values: Sequence[Any]) -> str:
    """A CDF refuses a point beyond its support."""
    named = dict(zip((arg.name for arg in family.params), params, strict=True))
    start, end = (
        None if limit is None or family.variate.type.is_int else _filled(limit, named)
        for limit in family.support
    )

    def tail(suffix: str, at: str) -> str:
        at = f"fmax({at}, {start})" if start else at
        return call_text(f"{family.name}_{suffix}", [f"fmin({at}, {end})" if end else at, *params])

    if (values[0] == -np.inf).all():
        return tail("lcdf", high)
    if (values[1] == np.inf).all():
        return tail("lccdf", low)
    both = f"log_diff_exp({tail('lcdf', high)}, {tail('lcdf', low)})"
    return f"(is_inf({low}) ? {tail('lcdf', high)} : is_inf({high}) ? {tail('lccdf', low)} : {both})"
