"""Gives each `~` and `target +=` one role, cutting apart the sums that hold both.

A mixed sum is *projected* on each role. A mixed variable gets a twin for each role, assigned wherever it
is, and a mixed function a copy for each role. What nothing reads afterwards is dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.rewrite.slices import backward_slice, filtered
from stanlite.structure.graph import FactorGraph
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.summands import Calls, Summands
from stanlite.structure.tape.expressions import called_function, density_parts
from stanlite.structure.tape.probes import NEAR
from stanlite.structure.tape.statements import as_update
from stanlite.syntax import ast
from stanlite.syntax.ast import Role
from stanlite.syntax.effects import assigned_names, copied_name, has_effects, places_of, root_name
from stanlite.syntax.groups import grouped, groups_in
from stanlite.syntax.spans import Span
from stanlite.syntax.types import INT, REAL, Type
from stanlite.syntax.walk import children, map_children, variable_names, walk
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.names import Namer, substituted, unconstrained_type

# Higher-order functions whose result is made of their function's results.
_MAPPERS = ("reduce_sum", "reduce_sum_static", "map_rect")
_Statements = tuple[ast.Stmt, ...]


class _InseparableError(Exception):
    pass


@dataclass(slots=True)
class _Frame:
    context: Calls
    returned: Role | None = None  # The part of its result that this copy of a function returns.
    twins: dict[tuple[str, Role], str] = field(default_factory=dict)


def roles_of_groups(structure: ModelStructure) -> dict[int, Role] | None:
    """The role of each `~` and `target +=` that runs, or None if one has both."""
    found = Summands(structure)
    roles = {group: found.of_group(group) for group in groups_in(structure.program)}
    return (
        None
        if any(len(own) > 1 for own in roles.values())
        else {k: own.pop() for k, own in roles.items() if own}
    )


def with_roles(structure: ModelStructure) -> ast.Program:
    """A program with the same target. A statement that is in doubt, or that these data never run, gets no role."""
    separator = _Separator(structure.program, Summands(structure))
    try:
        program = separator.run()
        if separator.mixed and not _has_same_target(program, structure.graph):
            raise _InseparableError
        return program
    except _InseparableError:
        problem = "this adds prior and likelihood terms together in a way that cannot be taken apart"
        raise UnsupportedError(problem, separator.mixed[0].location, "give each its own statement") from None


def _has_same_target(program: ast.Program, graph: FactorGraph) -> bool:
    """At a few points. An expression whose role changes from pass to pass would be counted twice, or not at all."""
    points = graph.probes[:, : len(NEAR)]
    parts = [
        each.terms.weight[:, None] * each.anywhere(each.terms.value, points)
        for each in (graph, FactorGraph(grouped(program)[0], graph.constants))
    ]
    old, new = (np.where(np.isfinite(part), part, 0.0) for part in parts)
    return bool((abs(old.sum(0) - new.sum(0)) <= 1e-9 * (1 + abs(old).sum(0))).all())


class _Separator:
    def __init__(self, program: ast.Program, found: Summands):
        self.program, self.found = program, found
        self.has_lp_functions = any(function.name.endswith("_lp") for function in program.functions)
        self.copies: dict[int, list[ast.Function]] = {}
        self.running: dict[int, str] = {}
        self.mixed: list[Span] = []
        self.retype = False
        self._namer: Namer | None = None

    @property
    def namer(self) -> Namer:
        self.retype = True
        self._namer = self._namer or Namer(self.program)
        return self._namer

    def run(self) -> ast.Program:
        frame, derived = _Frame(()), self.program.transformed_parameters
        model = self.body(self.program.model, frame)
        outputs = {node.name for node in derived if isinstance(node, ast.Declare)}
        if any(name in outputs for name, _ in frame.twins):
            model = self.replayed(derived, frame, outputs) + self.body(self.program.model, frame)
        if self.has_lp_functions:
            own = _Frame(())
            derived = self.body(derived, own)
            if any(name in outputs for name, _ in own.twins):
                raise _InseparableError
        functions = tuple(copy for function in self.program.functions for copy in self.copies_of(function))
        program = replace(self.program, functions=functions, transformed_parameters=derived, model=model)
        return check_program(program) if self.retype else program

    def copies_of(self, function: ast.Function) -> list[ast.Function]:
        copies = self.copies.get(id(function), [])
        if any(copy.name == function.name for copy in copies):
            return copies
        return [function, *copies]

    def replayed(self, derived: _Statements, frame: _Frame, outputs: set[str]) -> _Statements:
        """Twins of transformed parameters are worked out in the model block, so that no output is added."""
        body = self.body(derived, frame, keep=outputs)
        twins = set(frame.twins.values())
        kept = backward_slice(body, lambda statement: bool(assigned_names(statement) & twins))
        needed = assigned_names(*kept)
        if has_effects(*kept):
            raise _InseparableError
        names = {name: self.namer.fresh(f"{name}_again") for name in sorted(needed & outputs)}
        variables = {old: ast.Variable(new) for old, new in names.items()}
        return tuple(
            replace(node, name=names[node.name], declared=unconstrained_type(node.declared))
            if isinstance(node, ast.Declare) and node.name in names
            else node
            for node in (substituted(statement, variables) for statement in kept)
        )

    def body(self, body: _Statements, frame: _Frame, keep: Sequence[str] | set[str] = ()) -> _Statements:
        """Rewrite until every twin that is read is assigned too."""
        count = -1
        while count != len(frame.twins):
            count = len(frame.twins)
            result = self.statements(body, frame)
        if frame.twins or frame.returned:
            sums = {name for name, _ in frame.twins} | self.holding_terms(body, frame.context)
            result = _without_unread(result, sums.difference(keep) & _declared_names(body))
        return result

    def holding_terms(self, body: _Statements, context: Calls) -> set[str]:
        assignments = (node for node in walk(*body) if isinstance(node, ast.Declare | ast.Assign))
        return assigned_names(
            *(node for node in assignments if node.value and self.found.of_expression(node.value, context))
        )

    def statements(self, body: Sequence[ast.Stmt], frame: _Frame) -> _Statements:
        return tuple(new for statement in body for new in self.statement(statement, frame))

    def one(self, statement: ast.Stmt, frame: _Frame) -> ast.Stmt:
        new = self.statement(statement, frame)
        return new[0] if len(new) == 1 else ast.Block(new, span=statement.span)

    def statement(self, statement: ast.Stmt, frame: _Frame) -> _Statements:
        match statement:
            case ast.Tilde() | ast.TargetAdd():
                return self.increment(statement, frame)
            case ast.Block(body):
                return (replace(statement, body=self.statements(body, frame)),)
            case ast.If() | ast.For() | ast.ForEach() | ast.While():

                def change(child: Any) -> Any:
                    return self.one(child, frame) if isinstance(child, ast.Stmt) else self.calls(child, frame)

                return (map_children(statement, change),)
            case ast.Return(value) if value is not None and frame.returned is not None:
                return (replace(statement, value=self.part_or_zero(value, frame.returned, frame)),)
            case ast.Declare() | ast.Assign() if frame.twins:
                return (*self.twin_statements(statement, frame), self.calls(statement, frame))
        return (self.calls(statement, frame),)

    def increment(self, statement: ast.Tilde | ast.TargetAdd, frame: _Frame) -> _Statements:
        roles = self.found.of_group(statement.group, frame.context)
        if len(roles) < 2:
            is_known = roles and not self.found.is_in_doubt(statement.group, frame.context)
            return (replace(self.calls(statement, frame), role=roles.pop() if is_known else statement.role),)
        self.mixed.append(statement.span)
        value = statement.density if isinstance(statement, ast.Tilde) else statement.value
        if (
            value is None
            or (isinstance(statement, ast.Tilde) and (statement.lower or statement.upper))
            or has_effects(value)
        ):
            raise _InseparableError
        self.retype = True
        return tuple(
            ast.TargetAdd(self.part_or_zero(value, role, frame), span=statement.span, role=role)
            for role in Role
        )

    def twin_statements(self, statement: ast.Declare | ast.Assign, frame: _Frame) -> list[ast.Stmt]:
        twins: list[ast.Stmt] = []
        for (name, role), twin in list(frame.twins.items()):
            if name not in assigned_names(statement):
                continue
            if has_effects(statement):
                raise _InseparableError
            if isinstance(statement, ast.Declare):
                value = statement.value and self.part_or_zero(statement.value, role, frame)
                declared = unconstrained_type(statement.declared)
                twins.append(ast.Declare(twin, declared, value, span=statement.span))
                continue
            op, added = as_update(statement)
            if op in ("+", "-"):
                value = self.part(added, role, frame)
            else:
                value = added if op else self.part_or_zero(added, role, frame)
            if value is not None:
                place = substituted(statement.place, {name: ast.Variable(twin)})
                twins.append(replace(statement, place=place, value=value, op=op))
        return twins

    def part_or_zero(self, expr: ast.Expr, role: Role, frame: _Frame) -> ast.Expr:
        return self.part(expr, role, frame) or _zero_like(expr)

    def part(self, expr: ast.Expr, role: Role, frame: _Frame) -> ast.Expr | None:
        """The summands of `expr` that have `role`, or None for zero."""
        if not (roles := self.found.of_expression(expr, frame.context)):
            return expr if expr.type.rank else None  # A literal zero.
        if role not in roles:
            return None
        if isinstance(expr, ast.Variable):
            if len(roles) > 1 and (expr.name, role) not in frame.twins:
                frame.twins[expr.name, role] = self.namer.fresh(f"{expr.name}_{role.value}")
            return replace(expr, name=frame.twins.get((expr.name, role), expr.name))
        if len(roles) == 1:
            return expr
        if isinstance(expr, ast.Call) and (function := self.called_by(expr)) is not None:
            return self.call_of_copy(expr, function, frame, role)
        if isinstance(expr, ast.Binary) and expr.op in "+-":
            left, right = self.part(expr.left, role, frame), self.part(expr.right, role, frame)
            if right is None and _same_shape(expr.left.type, expr.type):
                return left
            if left is None and right is not None and _same_shape(expr.right.type, expr.type):
                return right if expr.op == "+" else ast.Unary("-", right, span=expr.span)
            return replace(expr, left=left or _zero_like(expr.left), right=right or _zero_like(expr.right))
        if isinstance(expr, ast.Indexed) and (name := copied_name(expr)):
            frame.twins.setdefault((name, role), self.namer.fresh(f"{name}_{role.value}"))
            found: ast.Expr = substituted(expr, {name: ast.Variable(frame.twins[name, role])})
            return found

        def is_summand(child: ast.Node) -> bool:
            return isinstance(child, ast.Expr) and self.found.of_expression(child, frame.context) is not None

        if not any(map(is_summand, children(expr))):  # Its role changes from pass to pass, or by element.
            raise _InseparableError
        return map_children(expr, lambda x: self.part_or_zero(x, role, frame) if is_summand(x) else x)

    def called_by(self, call: ast.Call) -> ast.Function | None:
        if call.user_defined or call.name in _MAPPERS:
            return called_function(self.program.functions, call if call.user_defined else call.args[0])
        return None

    def calls(self, node: Any, frame: _Frame) -> Any:
        """`node` with each `_lp` call sent to the copy that has the roles of this call."""
        if not self.has_lp_functions:
            return node
        new = map_children(node, lambda child: self.calls(child, frame))
        if isinstance(node, ast.Call) and node.name.endswith("_lp"):
            function = self.called_by(node)
            if function is not None:
                return replace(new, name=self.copy(function, _Frame((*frame.context, node.span))))
        return new

    def call_of_copy(self, call: ast.Call, function: ast.Function, frame: _Frame, role: Role) -> ast.Call:
        name = self.copy(function, _Frame((*frame.context, call.span), role))
        named = call.args[0] if call.name in _MAPPERS else call
        assert isinstance(named, ast.Call | ast.Variable)
        if named.name.endswith(("_lupdf", "_lupmf")):
            name = name[:-5] + named.name[-6:]
        if named is call:
            return replace(call, name=name)
        return replace(call, args=(ast.Variable(name, span=named.span), *call.args[1:]))

    def copy(self, function: ast.Function, frame: _Frame) -> str:
        """The name of a version of `function` that suits the call which `frame` describes."""
        assert function.body is not None
        if id(function) in self.running:
            return function.name
        self.running[id(function)] = function.name
        body = replace(function.body, body=self.body(function.body.body, frame))
        del self.running[id(function)]
        copies = self.copies.setdefault(id(function), [])
        for copy in copies:
            if copy.body == body and _roles_in(copy) == _roles_in(body):
                return copy.name
        name = function.name
        if frame.returned is not None or copies:
            stem, bar, suffix = name.rpartition("_")
            if not name.endswith("_lp") and not density_parts(name)[1]:
                stem, bar, suffix = name, "", ""
            roles = {frame.returned} if frame.returned else set(_roles_in(body))
            label = next(iter(roles)) if len(roles) == 1 else None
            name = self.namer.fresh(f"{stem}_{label.value if label else 'copy'}", bar + suffix)
        copies.append(replace(function, name=name, body=body))
        return name


def _roles_in(root: ast.Node) -> list[Role | None]:
    return [node.role for node in walk(root) if isinstance(node, ast.Tilde | ast.TargetAdd)]


def _same_shape(first: Type, second: Type) -> bool:
    return first == second or not (first.rank or second.rank)


def _zero_like(expr: ast.Expr) -> ast.Expr:
    zero, kind = ast.RealLiteral(0.0), expr.type
    if kind in (INT, REAL):
        return zero
    if kind.dims == 1 and kind.kind in ("int", "real"):
        return ast.Call("rep_array", (zero, ast.Call("size", (expr,))))
    sizes = {"vector": ("rows",), "row_vector": ("cols",), "matrix": ("rows", "cols")}.get(kind.kind)
    if sizes is None or kind.dims:
        raise _InseparableError
    return ast.Call(f"rep_{kind.kind}", (zero, *(ast.Call(size, (expr,)) for size in sizes)))


def _declared_names(body: _Statements) -> set[str]:
    return {node.name for node in walk(*body) if isinstance(node, ast.Declare)}


def _without_unread(body: _Statements, candidates: set[str]) -> _Statements:
    """Drop the statements that fill those `candidates` which nothing else reads."""
    unread = set(candidates)

    def is_needed(statement: ast.Stmt) -> bool:
        if isinstance(statement, ast.Assign):
            names = {root_name(place) for place in places_of(statement.place)}
        else:
            names = assigned_names(statement)
        return not names or not names <= unread or has_effects(statement)

    while True:
        kept = filtered(body, is_needed)
        read = (variable_names(*kept) | assigned_names(*kept)) & unread
        if not read:
            return kept
        unread -= read
