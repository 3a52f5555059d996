"""Run a program's prior on the data, with a symbol for each element of each parameter."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stanlite.compiler.constants import Evaluate
from stanlite.library.table import univariate_distributions
from stanlite.structure.forms import (
    UserFunctions,
    assigned_names,
    backward_slice,
    bounds_of,
    density_parts,
    has_effects,
    root_name,
)
from stanlite.structure.symbolic_densities import Densities, Group, PriorTerms
from stanlite.structure.symbolic_values import (
    Operations,
    UnreadableError,
    as_scalar,
    indexed,
    is_symbolic,
    positions,
    scalars_in,
)
from stanlite.structure.symbols import INF, Scalar, Sum, Symbol
from stanlite.syntax import ast
from stanlite.syntax.spans import Span
from stanlite.syntax.walk import children, variable_names, walk
from stanlite.typecheck.windows import as_window

_MOST_STEPS = 400_000  # Statements and symbols: about two seconds.
_EVALUATION_STEPS = 50
_DEEPEST_CALL = 30
_Scope = dict[str, Any]


class _Jump(Exception):
    def __init__(self, statement: ast.Stmt, value: Any = None) -> None:
        self.statement, self.value = statement, value


def is_prior(statement: ast.Stmt) -> bool:
    """Whether a simple statement may add to the prior or narrow its support."""
    if isinstance(statement, ast.Tilde | ast.TargetAdd) and statement.role is ast.Role.LIKELIHOOD:
        return has_effects(*children(statement))
    if isinstance(statement, ast.Declare) and any(bounds_of(statement.declared)):
        return True
    return has_effects(statement) or (isinstance(statement, ast.Message) and statement.keyword == "reject")


def read_prior(program: ast.Program, evaluate: Evaluate) -> PriorTerms:
    """Raises `UnreadableError` where the prior's form depends on the parameters."""
    reader = _Reader(program, evaluate)
    scope = reader.outermost
    for declaration in program.parameters:
        scope[declaration.name] = reader.parameter(declaration, declaration.declared, ())
    bounded = {
        s.name: s for s in program.transformed_parameters if isinstance(s, ast.Declare) and is_prior(s)
    }
    body = (*program.transformed_parameters, *program.model)
    for statement in backward_slice(body, lambda s: is_prior(s) or bool(assigned_names(s) & bounded.keys())):
        reader.run(statement, scope)
    for name, declaration in bounded.items():
        if not declaration.declared.members:
            ends = reader.limits(declaration.declared, np.shape(scope[name]))
            for value, low, high in zip(scalars_in(scope[name]), *ends, strict=True):
                reader.terms.checks.append((declaration, as_scalar(value), low, high))
    return reader.terms


class _Reader:
    def __init__(self, program: ast.Program, evaluate: Evaluate) -> None:
        self.functions = UserFunctions(program.functions)
        self.operations = Operations(evaluate)
        self.formulas = self.operations.formulas
        self.terms = PriorTerms(self.operations, Sum(self.formulas))
        self.densities = Densities(self.terms)
        self.outermost: _Scope = {}
        self.steps = self.depth = 0

    def sizes(self, sizes: Sequence[ast.Expr], scope: _Scope) -> tuple[int, ...]:
        return tuple(self.number(size, scope) for size in sizes)

    def number(self, expr: ast.Expr, scope: _Scope) -> Any:
        value = self.value(expr, scope)
        if is_symbolic(value):
            raise UnreadableError("an index, size or count depends on parameters", expr.span)
        return value.astype(int) if isinstance(value, np.ndarray) else int(value)

    def limits(self, declared: ast.SizedType, shape: tuple[int, ...]) -> list[list[Scalar]]:
        ends = []
        for bound, default in ((declared.lower, -INF), (declared.upper, INF)):
            value = default if bound is None else self.value(bound, self.outermost)
            if bound is not None and bound.type.rank and isinstance(value, Symbol):
                value = self.operations.spread(value, shape)
            if np.shape(value) not in ((), shape):
                raise UnreadableError("a bound has the wrong size", declared.span)
            ends.append([as_scalar(item) for item in np.broadcast_to(np.asarray(value, object), shape).flat])
        return ends

    def parameter(self, declaration: ast.Declare, declared: ast.SizedType, outer: tuple[int, ...]) -> Any:
        shape = outer + self.sizes(declared.shape, self.outermost)
        if declared.members:
            return tuple(self.parameter(declaration, member, shape) for member in declared.members)
        if math.prod(shape) > _MOST_STEPS:
            raise UnreadableError(f"`{declaration.name}` has too many elements to follow", declaration.span)
        elements = np.empty(shape, object)
        for index, *ends in zip(np.ndindex(shape), *self.limits(declared, shape), strict=True):
            elements[index] = self.formulas.new("element", (), declaration.name, declaration.span)
            self.terms.bounds[elements[index]] = (ends[0], ends[1])
        if declared.multiplier is not None:
            for factor in scalars_in(self.value(declared.multiplier, self.outermost)):
                self.terms.checks.append((declaration, as_scalar(factor), 0.0, INF))
        if declared.is_structured:
            keyword, rank, items = declared.keyword, declared.unsized.matrix_rank, elements
            if keyword.endswith("stochastic_matrix"):
                items = elements.swapaxes(-1, -2) if keyword.startswith("column") else elements
                keyword, rank = "simplex", 1
            for index in np.ndindex(items.shape[:-rank]):
                self.terms.groups.append(
                    Group(declaration, keyword, items[index].shape, tuple(items[index].flat))
                )
        return elements[()]

    def run(self, statement: ast.Stmt, scope: _Scope) -> None:
        self.steps += 1
        if (
            self.steps + len(self.formulas.symbols) + _EVALUATION_STEPS * self.operations.evaluations
            > _MOST_STEPS
        ):
            raise UnreadableError("the prior has too many steps to follow", statement.span)
        match statement:
            case ast.Declare(name, declared, value):
                scope[name] = self.unset(declared, scope)
                if value is not None:
                    self.store(ast.Variable(name), self.value(value, scope), scope)
            case ast.Assign(place, value, op):
                if op is not None:
                    value = ast.Binary(op, place, value, type=place.type, span=statement.span)
                self.store(place, self.value(value, scope), scope)
            case ast.Tilde() | ast.TargetAdd() | ast.JacobianAdd():
                self.increment(statement, scope)
            case ast.CallStatement(call):
                self.value(call, scope)
            case ast.Message("reject" | "fatal_error"):
                raise UnreadableError("the program stops here", statement.span)
            case ast.Return(value):
                raise _Jump(statement, None if value is None else self.value(value, scope))
            case ast.Break() | ast.Continue():
                raise _Jump(statement)
            case ast.Block(body):
                for inner in body:
                    self.run(inner, scope)
            case ast.If(condition, then, otherwise):
                chosen = self.value(condition, scope)
                if is_symbolic(chosen):
                    self.blur(statement, scope)
                elif chosen or otherwise is not None:
                    self.run(then if chosen or otherwise is None else otherwise, scope)
            case ast.For() | ast.ForEach() | ast.While():
                self.loop(statement, scope)

    def loop(self, loop: ast.For | ast.ForEach | ast.While, scope: _Scope) -> None:
        items: list[Any] = []
        if isinstance(loop, ast.ForEach):
            container = self.value(loop.container, scope)
            if not isinstance(container, np.ndarray):
                return self.blur(loop, scope)
            items = list(container.copy() if loop.container.type.dims else container.T.flat)
        first = self.number(loop.lower, scope) if isinstance(loop, ast.For) else 0
        for count in range(_MOST_STEPS + 1):
            if isinstance(loop, ast.While):
                if is_symbolic(goes_on := self.value(loop.condition, scope)):
                    return self.blur(loop, scope)
            elif isinstance(loop, ast.For):
                goes_on, scope[loop.name] = first + count <= self.number(loop.upper, scope), first + count
            elif goes_on := count < len(items):
                scope[loop.name] = items[count]
            if not goes_on:
                break
            try:
                self.run(loop.body, scope)
            except _Jump as jump:
                if isinstance(jump.statement, ast.Return):
                    raise
                if isinstance(jump.statement, ast.Break):
                    break
        return None

    def blur(self, statement: ast.Stmt, scope: _Scope) -> None:
        """Parameters decide the path through `statement`, so all that it assigns becomes opaque."""
        for node in walk(statement):
            if isinstance(node, ast.Message) and node.keyword == "reject":
                raise UnreadableError("`reject` may cut the prior's support", node.span)
            if isinstance(node, ast.Return | ast.Break | ast.Continue):
                raise UnreadableError("parameters decide which statements run", node.span)
        if has_effects(statement):
            raise UnreadableError("parameters decide whether a term is added", statement.span)
        source = self.operations.opaque("", [scope.get(name) for name in sorted(variable_names(statement))])
        for name in sorted(assigned_names(statement) & scope.keys()):
            self.store(ast.Variable(name), self.operations.opaque("", [source]), scope)

    def unset(self, declared: ast.SizedType, scope: _Scope) -> Any:
        shape = self.sizes(declared.shape, scope)
        if declared.members:
            return self.operations.opaque("", ())
        if math.prod(shape) > 25 * _MOST_STEPS:
            raise UnreadableError("this variable has too many elements to follow", declared.span)
        return np.full(shape, -(2**31) if declared.keyword == "int" else math.nan, object)[()]

    def store(self, place: ast.Expr, value: Any, scope: _Scope) -> None:
        if isinstance(place, ast.TupleLiteral):
            for i, item in enumerate(place.items):
                self.store(
                    item, value[i] if isinstance(value, tuple) else self.operations.opaque("", [value]), scope
                )
            return
        name = root_name(place)
        old, chain = scope[name], list[ast.Indexed]()
        while isinstance(place, ast.Indexed):
            chain[:0], place = [place], place.base
        is_plain = all(
            index.type.rank == 0
            for link in chain[:-1]
            for index in link.indexes
            if not isinstance(index, ast.Slice)
        )
        is_plain &= not any(isinstance(index, ast.Slice) for link in chain[:-1] for index in link.indexes)
        if isinstance(place, ast.Member) or (chain and not (is_plain and isinstance(old, np.ndarray))):
            chain, value = [], self.operations.opaque("", [old, value])
        if not isinstance(old, np.ndarray):
            scope[name] = value
            return
        where = positions(old.shape, [i for link in chain for i in self.indexes(link, scope)], place.span)
        shape = np.shape(old[where])
        if shape and isinstance(value, Symbol):
            value = self.operations.spread(value, shape)
        if np.shape(value) != shape:
            raise UnreadableError("the sizes in an assignment differ", place.span)
        old[where] = value.astype(object) if isinstance(value, np.ndarray) else value

    def indexes(self, expr: ast.Indexed, scope: _Scope) -> list[Any]:
        return [
            tuple(end and self.number(end, scope) for end in (index.lower, index.upper))
            if isinstance(index, ast.Slice)
            else self.number(index, scope)
            for index in expr.indexes
        ]

    def increment(self, statement: ast.Tilde | ast.TargetAdd | ast.JacobianAdd, scope: _Scope) -> None:
        expr = statement.density if isinstance(statement, ast.Tilde) else statement.value
        assert expr is not None
        if not isinstance(statement, ast.JacobianAdd) and statement.role is ast.Role.LIKELIHOOD:
            if has_effects(expr):
                self.value(expr, scope)
            return
        ends = None
        if isinstance(statement, ast.Tilde) and (statement.lower or statement.upper):
            limits = ((statement.lower, -INF), (statement.upper, INF))
            low, high = (
                default if end is None else as_scalar(self.value(end, scope)) for end, default in limits
            )
            ends = (low, high)
        if ends is not None and isinstance(expr, ast.Call) and _is_continuous(expr):
            assert isinstance(statement, ast.Tilde)
            values = [self.value(argument, scope) for argument in expr.args]
            value = self.densities.univariate(expr, statement.distribution, values)
        else:
            value = self.value(expr, scope)
        if ends is not None:
            parts = value.args if isinstance(value, Symbol) and value.op == "total" else (value,)
            for part in parts:
                if not isinstance(part, Symbol) or part in self.terms.joints or not _is_continuous(expr):
                    raise UnreadableError(
                        "this truncated density is not of a parameter's own", statement.span
                    )
                self.terms.truncations[part] = ends
        for item in scalars_in(value):
            self.terms.total.add(as_scalar(item), span=statement.span)

    def value(self, expr: ast.Expr, scope: _Scope) -> Any:
        operations = self.operations
        match expr:
            case ast.IntLiteral(number) | ast.RealLiteral(number):
                return number
            case ast.Variable(name):
                if expr.type.kind == "function":
                    return None
                if name not in scope:
                    scope[name] = operations.evaluate(expr)
                return scope[name]
            case ast.Unary(_, operand):
                return operations.unary(expr, self.value(operand, scope))
            case ast.Binary("&&" | "||" as op, left, right):
                first = self.value(left, scope)
                if not is_symbolic(first) and bool(first) == (op == "||"):
                    return int(bool(first))
                both = [first, self.value(right, scope)]
                return operations.opaque("", both) if any(map(is_symbolic, both)) else int(bool(both[1]))
            case ast.Binary(_, left, right):
                return operations.binary(expr, self.value(left, scope), self.value(right, scope))
            case ast.Conditional(condition, then, otherwise):
                chosen = self.value(condition, scope)
                if not is_symbolic(chosen):
                    return self.value(then if chosen else otherwise, scope)
                if has_effects(expr):
                    raise UnreadableError("parameters decide whether a term is added", expr.span)
                return operations.opaque("", [chosen, self.value(then, scope), self.value(otherwise, scope)])
            case ast.Indexed(base):
                container, picks = self.value(base, scope), self.indexes(expr, scope)
                if not any(
                    isinstance(part, Symbol)
                    for part in (container if isinstance(container, tuple) else [container])
                ):
                    return indexed(container, picks, expr.span)
                return self.formulas.new(
                    "at", [operations.opaque("", [container]) if isinstance(container, tuple) else container]
                )
            case ast.Member(base, number):
                members = self.value(base, scope)
                return members[number - 1] if isinstance(members, tuple) else operations.opaque("", [members])
            case ast.TupleLiteral(items):
                return tuple(_copied(self.value(item, scope)) for item in items)
            case ast.ArrayLiteral(items) | ast.RowLiteral(items):
                values = [self.value(item, scope) for item in items]
                if expr.type.members or any(
                    i.type.rank and isinstance(v, Symbol) for i, v in zip(items, values, strict=True)
                ):
                    return operations.opaque("", values)
                if len({np.shape(value) for value in values}) > 1:
                    raise UnreadableError("the sizes of its items differ", expr.span)
                return np.array(values, object)
            case ast.Call(_, args):
                if (window := as_window(expr)) is not expr:
                    values = [self.value(argument, scope) for argument in window.args]
                    if not any(map(is_symbolic, values)):
                        numbers = (np.asarray(value).item() for value in values)
                        return operations.window(window.name.removesuffix("_lcdf"), *numbers)
                return self.call(expr, [self.value(argument, scope) for argument in args])
            case ast.ImaginaryLiteral(number):
                return complex(0, number)
        raise UnreadableError("the prior depends on `target()`", expr.span)

    def call(self, call: ast.Call, values: list[Any]) -> Any:
        function, parts = self.functions.called_by(call), density_parts(call.name)
        symbolic, effects = any(map(is_symbolic, values)), call.name.endswith(("_lp", "_jacobian"))
        if call.user_defined and function is not None:
            if effects or (symbolic and self.functions.has_terms(function)):
                return self.inlined(function, values, call.span)
            if not symbolic:
                return self.operations.numeric(call, call.args, values)
            if parts is None or parts[1]:
                return self.operations.opaque("", values)
            return self.densities.joint(call, parts[0], values[0], values[1:])
        if effects:
            return self.densities.transformed(call, values)
        if parts is None or not symbolic:
            return self.operations.built_in(call, values)
        if parts[0] == "normal_id_glm" and np.ndim(values[1]) == 2:
            return self.densities.regression(call, values)
        family = univariate_distributions().get(parts[0])
        if family is not None and len(values) == 1 + len(family.params):
            return self.densities.univariate(call, parts[0], values)
        return (
            self.operations.opaque("", values)
            if parts[1]
            else self.densities.multivariate(call, parts[0], values)
        )

    def inlined(self, function: ast.Function, values: list[Any], span: Span) -> Any:
        assert function.body is not None
        if self.depth > _DEEPEST_CALL:
            raise UnreadableError("the calls are nested too deeply to follow", span)
        self.depth += 1
        try:
            self.run(
                function.body, {a.name: value for a, value in zip(function.arguments, values, strict=True)}
            )
        except _Jump as jump:
            return jump.value
        finally:
            self.depth -= 1
        return None


def _is_continuous(density: ast.Expr) -> bool:
    assert isinstance(density, ast.Call)
    parts = density_parts(density.name)
    family = univariate_distributions().get(parts[0]) if parts and not density.user_defined else None
    return (
        family is not None and not family.variate.type.is_int and len(density.args) == 1 + len(family.params)
    )


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value
