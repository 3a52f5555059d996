"""The values whose density a likelihood is. Evidences can be compared only where these are the same."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stanlite.compiler.constants import Evaluate
from stanlite.errors import StanliteError
from stanlite.structure.flows import NOTHING, DensityCall, Names
from stanlite.structure.forms import PLACEMENTS, assigned_names, backward_slice
from stanlite.structure.tracing import analyse
from stanlite.syntax import ast
from stanlite.syntax.walk import children, map_children, variable_names, walk

_LITERALS = (ast.IntLiteral, ast.RealLiteral)
_Loops = Mapping[str, ast.For]


def observed_values(
    program: ast.Program, observed: Sequence[str], constants: Mapping[str, Any], evaluate: Evaluate
) -> list[Any]:
    """Arrays that hold each observation once, as the likelihood sees it. The program has no `~`.

    That is log(y) for a density of log(y) with no Jacobian, and part of y for a density of `y[3:N]`. Where
    the selection cannot be read off, all of the variable counts.
    """
    return _Reader(program, frozenset(observed), constants, evaluate).values()


class _Reader:
    def __init__(
        self, program: ast.Program, observed: Names, constants: Mapping[str, Any], evaluate: Evaluate
    ) -> None:
        self.found, self.constants, self.evaluate = analyse(program), constants, evaluate
        self.program = program
        self.observed = observed & constants.keys()
        self.data = frozenset(stmt.name for stmt in program.data)
        self.loops = dict(_loops_around(ast.Block((*program.transformed_parameters, *program.model)), {}))
        self.masks: dict[str, Any] = {}
        self.computed: dict[ast.Expr, Any] = {}

    def values(self) -> list[Any]:
        calls = {key: call for key, call in self.found.densities.items() if call.owner is None}
        for key, call in calls.items():
            # A CDF of one number is a truncation's normaliser; of a container, it is censoring.
            if self.observed & (call.of.bulk if call.is_cdf else call.of.values):
                self.read(call, self.loops.get(key[0]) if not key[1] else None)
        is_transformed = bool(self.computed or self.masks.keys() - self.data)
        if not (self.masks or self.computed) or (is_transformed and self.has_jacobian()):
            literals = [
                c.variate.value for c in calls.values() if isinstance(c.variate, _LITERALS) and not c.is_cdf
            ]
            sources = self.sources()
            return [value for name, value in self.constants.items() if name in sources] or literals
        chosen = [_flat(self.constants[name])[mask] for name, mask in self.masks.items()]
        return [*chosen, *self.computed.values()]

    def sources(self) -> Names:
        """The observed variables as they were given."""
        block = self.program.transformed_data
        behind = backward_slice(block, lambda statement: bool(assigned_names(statement) & self.observed))
        containers = {
            name for name in variable_names(*behind) if self.found.variables.get(name, NOTHING).bulk
        }
        return (self.observed | containers) & self.data or self.observed

    def has_jacobian(self) -> bool:
        """A term of the observations alone takes the density of a transformed variate back to them."""
        flows = (term.flow for term in self.found.terms.values() if term.owner is None)
        return any(self.observed & flow.values and not (flow.densities or flow.parameters) for flow in flows)

    def read(self, call: DensityCall, loops: _Loops | None) -> None:
        variate = None if loops is None else _over_loops(call.variate, loops)
        if variate is not None and variable_names(variate) <= self.constants.keys():
            try:
                return self.read_exactly(variate)
            except StanliteError:  # It is valid only element by element, or in a branch.
                pass
        names = (call.of.shifts or call.of.bulk) if call.of.parameters else call.of.bulk
        names = (names or call.of.values) & self.observed
        for name in self.constants:
            if name in names:
                self.mask(name)[:] = True

    def read_exactly(self, variate: ast.Expr) -> None:
        name = _selected_from(variate)
        whole = None if name is None else self.constants[name]
        if name is None or not isinstance(whole, np.ndarray | int | float) or np.iscomplexobj(whole):
            self.computed[variate] = self.evaluate(variate)
        elif isinstance(whole, np.ndarray):
            positions = np.arange(whole.size).reshape(whole.shape).astype(whole.dtype)
            chosen = np.ravel(self.evaluate(variate, **{name: positions})).astype(int)
            self.mask(name)[chosen] = True
        else:
            self.mask(name)[:] = True

    def mask(self, name: str) -> Any:
        return self.masks.setdefault(name, np.zeros(_flat(self.constants[name]).size, bool))


def _flat(value: Any) -> Any:
    return np.concatenate([_flat(part) for part in value]) if isinstance(value, tuple) else np.ravel(value)


def _loops_around(node: ast.Node, loops: _Loops) -> Iterator[tuple[int, _Loops]]:
    """For each call, by its identity."""
    pending = [(node, loops)]
    while pending:
        node, loops = pending.pop()
        if isinstance(node, ast.Call):
            yield id(node), loops
        inner = {**loops, node.name: node} if isinstance(node, ast.For) else loops
        pending += [(child, inner) for child in children(node)]


def _over_loops(variate: ast.Expr, loops: _Loops) -> ast.Expr | None:
    """With `y[n]` as `y[1:N]`. None if a loop gives two indexes, which would select every pair."""

    def spread(node: Any) -> Any:
        node = map_children(node, spread)
        if not isinstance(node, ast.Indexed):
            return node
        indexes = [loops.get(i.name, i) if isinstance(i, ast.Variable) else i for i in node.indexes]
        ranges = (ast.Slice(i.lower, i.upper) if isinstance(i, ast.For) else i for i in indexes)
        return replace(node, indexes=tuple(ranges))

    for node in walk(variate):
        if isinstance(node, ast.Indexed):
            uses = [v.name for v in walk(node) if isinstance(v, ast.Variable) and v.name in loops]
            if len(uses) > len(set(uses)):
                return None
    result: ast.Expr = spread(variate)
    return result


def _selected_from(expr: ast.Expr) -> str | None:
    """The variable, if `expr` only picks out its elements."""
    match expr:
        case ast.Variable(name):
            return name
        case ast.Indexed(base, rest) | ast.Call(_, (base, *rest)):
            if isinstance(expr, ast.Call) and (expr.name not in PLACEMENTS or expr.name.startswith("append")):
                return None
            inner = _selected_from(base)
            return None if inner in variable_names(*rest) else inner
        case ast.Unary("'", operand):
            return _selected_from(operand)
    return None
