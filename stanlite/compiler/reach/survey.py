"""Follows a program on what is known of its values, and notes what it may run.

It errs only by noting too much. A failure ends nothing here, so that what follows one is compiled as it is written.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce

from stanlite.compiler.lowering.call_graph import CallGraph
from stanlite.compiler.reach import known
from stanlite.compiler.reach.known import ANYTHING, Known
from stanlite.syntax import ast
from stanlite.syntax.effects import assigned_names, places_of, root_name
from stanlite.syntax.walk import children

_MOST_CONTEXTS = 8  # In which one function is followed, before one that stands for all.
_SLICE_ARGUMENTS = 3  # Those of a partial sum that `reduce_sum` makes itself.


@dataclass(slots=True)
class _Scope:
    variables: dict[str, Known]
    returned: list[Known] = field(default_factory=list)


class Survey:
    def __init__(
        self, functions: Sequence[ast.Function], roots: Iterable[ast.Stmt], data: Mapping[str, object]
    ):
        """Statements are noted by their `id`. The variables that `roots` declare replace any data of their names."""
        self.reached: set[int] = set()
        self.outcomes: dict[int, set[int]] = defaultdict(set)  # Of the condition of each `if`.
        self._graph, self._elements = CallGraph(functions), cache(known.elements)
        self._results: dict[int, dict[tuple[Known, ...], Known]] = defaultdict(dict)
        self._block(roots, _Scope({name: known.of_data(value) for name, value in data.items()}))

    def _block(self, block: Iterable[ast.Stmt], scope: _Scope) -> bool:
        return all(self._statement(stmt, scope) for stmt in block)

    def _statement(self, stmt: ast.Stmt, scope: _Scope) -> bool:
        """Whether the next statement may follow."""
        self.reached.add(id(stmt))
        variables = scope.variables
        match stmt:
            case ast.Declare(name, declared, value):
                variables[name] = ANYTHING
                self._parts(declared, scope)
                shape = tuple(self._value(size, scope).numbers for size in declared.shape)
                given = ANYTHING if value is None else self._value(value, scope)
                variables[name] = Known(shape=shape) if shape and given.array is None else given
            case ast.Assign(place, value, op):
                given = self._value(value, scope)
                self._value(place, scope)
                self._forget(map(root_name, places_of(place)), scope)
                if isinstance(place, ast.Variable) and not place.type.rank and op is None:
                    variables[place.name] = given
            case ast.Block(body):
                return self._block(body, scope)
            case ast.If():
                return self._if(stmt, scope)
            case ast.For() | ast.While() | ast.ForEach():
                self._loop(stmt, scope)
            case ast.Return(value):
                scope.returned.append(ANYTHING if value is None else self._value(value, scope))
                return False
            case ast.Break() | ast.Continue():
                return False
            case _:
                self._parts(stmt, scope)
        return True

    def _forget(self, names: Iterable[str], scope: _Scope) -> None:
        """Only sizes outlast an assignment."""
        for name in scope.variables.keys() & names:
            scope.variables[name] = Known(shape=scope.variables[name].shape)

    def _if(self, stmt: ast.If, scope: _Scope) -> bool:
        outcomes = known.truth(self._value(stmt.condition, scope).numbers)
        self.outcomes[id(stmt)] |= outcomes
        before, ends = scope.variables, []
        for outcome in outcomes:
            scope.variables = dict(before) if len(outcomes) > 1 else before
            if (side := stmt.then if outcome else stmt.otherwise) is None or self._statement(side, scope):
                ends.append(scope.variables)
        scope.variables = ends[0] if ends else before
        for other in ends[1:]:
            for name in before:
                if other[name] is not ends[0][name]:
                    ends[0][name] = known.either(ends[0][name], other[name])
        return bool(ends)

    def _loop(self, stmt: ast.For | ast.While | ast.ForEach, scope: _Scope) -> None:
        changing = assigned_names(stmt.body)
        lower = self._value(stmt.lower, scope).numbers if isinstance(stmt, ast.For) else None
        self._forget(changing, scope)
        if isinstance(stmt, ast.For):
            numbers = known.between(lower, self._value(stmt.upper, scope).numbers)
            scope.variables[stmt.name], runs = Known(numbers), numbers != frozenset()
        elif isinstance(stmt, ast.While):
            runs = 1 in known.truth(self._value(stmt.condition, scope).numbers)
        else:
            self._value(stmt.container, scope)
            scope.variables[stmt.name], runs = ANYTHING, True
        if runs:
            self._statement(stmt.body, scope)
            self._forget(changing, scope)

    def _parts(self, node: ast.Node, scope: _Scope) -> None:
        """For the calls inside it."""
        for child in children(node):
            self._value(child, scope)

    def _value(self, expr: ast.Node, scope: _Scope) -> Known:
        match expr:
            case ast.IntLiteral(value) | ast.RealLiteral(value):
                return Known(known.few([value]))
            case ast.Variable(name):
                return scope.variables.get(name, ANYTHING)
            case ast.Indexed():
                return self._indexed(expr, scope)
            case ast.Binary("&&" | "||" as op, left, right):
                first, deciding = known.truth(self._value(left, scope).numbers), {int(op == "||")}
                if first == deciding:
                    return Known(first)
                return Known(known.truth(self._value(right, scope).numbers) | first & deciding)
            case ast.Conditional(condition, then, otherwise):
                outcomes = known.truth(self._value(condition, scope).numbers)
                return reduce(known.either, [self._value(then if x else otherwise, scope) for x in outcomes])
            case ast.Call(user_defined=True):
                return self._call(expr, [self._value(arg, scope) for arg in expr.args])
            case ast.Binary(name) | ast.Unary(name) | ast.Call(name):
                return self._builtin(
                    name, [each for each in children(expr) if isinstance(each, ast.Typed)], scope
                )
        self._parts(expr, scope)
        return ANYTHING

    def _builtin(self, name: str, args: Sequence[ast.Typed], scope: _Scope) -> Known:
        operands = [self._value(arg, scope) for arg in args]
        for arg in args:
            if isinstance(arg, ast.Variable) and arg.signature:
                given = [ANYTHING] * len(arg.signature.params)
                if name.startswith("reduce_sum"):
                    given[_SLICE_ARGUMENTS:] = operands[_SLICE_ARGUMENTS:]
                self._call(arg, given)
        return Known(known.of_builtin(name, operands, [arg.type for arg in args]))

    def _indexed(self, expr: ast.Indexed, scope: _Scope) -> Known:
        base = self._value(expr.base, scope)
        positions = [self._value(index, scope).numbers for index in expr.indexes]
        is_single = [isinstance(index, ast.Typed) and not index.type.rank for index in expr.indexes]
        shape = (*(None for single in is_single if not single), *base.shape[len(positions) :])
        if base.array is None:
            return Known(base.numbers, shape)
        picks: list[int | slice] = []
        for numbers, single, size in zip(positions, is_single, base.array.shape, strict=False):
            is_one = single and numbers is not None and len(numbers) == 1 and 1 <= min(numbers) <= size
            picks.append(min(numbers) - 1 if is_one and numbers else slice(None))
        part = known.of_data(base.array[tuple(picks)])
        return Known(self._elements(part), shape) if slice(None) in picks else part

    def _call(self, expr: ast.Call | ast.Variable, args: Sequence[Known]) -> Known:
        if (function := self._graph.function(expr)) is None or function.body is None:
            return ANYTHING
        results, context = self._results[id(function)], tuple(args)
        if context not in results and len(results) >= _MOST_CONTEXTS:
            context = (ANYTHING,) * len(context)
        if context not in results:
            results[context] = ANYTHING  # For a recursion to find.
            scope = _Scope(dict(zip((each.name for each in function.arguments), context, strict=True)))
            if not self._statement(function.body, scope) and scope.returned:
                results[context] = reduce(known.either, scope.returned)
        return results[context]
