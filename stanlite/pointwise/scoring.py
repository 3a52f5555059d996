"""Lowers a program with each density cut by observation, and marked with its variate."""

from dataclasses import dataclass, field
from functools import cache
from typing import Literal

from stanlite.compiler import blocks, ir
from stanlite.compiler.ir import Atom, Var
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering import calls, expressions, intrinsics, statements
from stanlite.compiler.lowering.arguments import by_name
from stanlite.compiler.lowering.frames import Argument, Binding, Frame, Unit
from stanlite.compiler.lowering.indexing import selected
from stanlite.compiler.lowering.inputs import InputTypes
from stanlite.compiler.lowering.values import (
    Stored,
    Value,
    as_atom,
    copied,
    from_leaves,
    leaves,
    settled,
    shape_of,
    stored,
)
from stanlite.library import table
from stanlite.pointwise.outcomes import Outcomes
from stanlite.structure.forms import copied_name, density_parts
from stanlite.syntax import ast
from stanlite.syntax.types import INT, REAL, ROW_VECTOR, Type
from stanlite.typecheck.overloads import resolve_builtin
from stanlite.typecheck.windows import is_window

# Of data, these are settings: centring by the mean does not tie the observations together.
_SUMMARIES = frozenset({"mean", "sd", "variance"})
# Truncation compares these with its bounds.
_EXTREMES = frozenset({"min", "max"})


@dataclass(frozen=True, slots=True)
class Score:
    """A density or CDF of one observation. `witness` depends on all of the variate, and on nothing else."""

    witness: Atom
    is_cdf: bool
    user_defined: bool
    variate: Literal["literal", "data", "varying"]
    name: str | None


@dataclass(frozen=True, slots=True)
class Source:
    """One leaf of an outcome."""

    name: str
    leaf: int
    type: Type


@dataclass(slots=True)
class Marks:
    """What lowering leaves beside the IR. No label is followed into the `settings`.

    `summaries` are the reals that transformed data make from observations.
    """

    sources: dict[Var, Source] = field(default_factory=dict)  # By buffer, or by value for a scalar.
    scores: dict[Atom, Score] = field(default_factory=dict)
    settings: set[Atom] = field(default_factory=set)
    summaries: set[Var] = field(default_factory=set)


def lower_scored(
    program: ast.Program, inputs: InputTypes, explained: bool, outcomes: Outcomes
) -> tuple[Unit, Marks]:
    body = (*program.transformed_parameters, *program.model)
    frame, marks = blocks.start(program.functions, inputs, body, explained), Marks()
    frame.unit.intercept = _Scorer(marks).call
    types = {stmt.name: stmt.declared.unsized for stmt in program.parameters}
    types |= {name: type_ for name, (type_, _) in inputs.items()}
    frame.locals_vary = True
    blocks.read_parameters(frame, program.parameters)
    for name in outcomes.names:
        if name in types:
            _mark_source(frame, marks, name, types[name])
    for name in outcomes.derived:
        if types.get(name) == REAL:
            marks.summaries.add(var := _twin(frame, as_atom(frame.variables[name].value)))
            frame.variables[name] = Binding(var, frame.variables[name].varies)
    statements.lower_block(frame, body)
    return blocks.finish(frame), marks


def _twin(frame: Frame, atom: Atom) -> Var:
    """The same number, in a variable of its own."""
    var = Var("", ir.is_real(atom))
    frame.build.emit(ir.Let(var, "+", (atom, 0.0 if var.is_real else 0)))
    return var


def _setting(frame: Frame, marks: Marks, atom: Atom) -> Atom:
    if isinstance(atom, Var):
        marks.settings.add(atom := _twin(frame, atom))
    return atom


def _mark_source(frame: Frame, marks: Marks, name: str, type_: Type) -> None:
    binding, own = frame.variables[name], list[Value]()
    value = settled(frame.build, binding.value)
    for number, (leaf, leaf_type) in enumerate(zip(leaves(value), leaf_types(type_), strict=True)):
        copy = copied(frame.build, leaf, leaf_type, name) if leaf_type.rank else _twin(frame, as_atom(leaf))
        home = copy.buffer if isinstance(copy, Stored) else copy
        assert isinstance(home, Var)
        marks.sources[home] = Source(name, number, leaf_type)
        own.append(copy)
    frame.variables[name] = Binding(from_leaves(type_, iter(own)), binding.varies)


@cache
def _least_ranks(name: str, arity: int) -> tuple[int, ...]:
    """Those of a density's arguments for one observation."""
    overloads = [signature.params for signature in table.overloads(name, True)]
    return tuple(min(params[k].rank for params in overloads if len(params) == arity) for k in range(arity))


def _element_type(type_: Type) -> Type:
    if type_.dims:
        return type_.array(-1)
    return ROW_VECTOR if type_.matrix_rank == 2 else REAL


class _Scorer:
    def __init__(self, marks: Marks) -> None:
        self.marks = marks

    def call(self, frame: Frame, call: ast.Call) -> Value | None:
        if density_parts(call.name) and call.args:
            args = [expressions.argument(frame, arg) for arg in call.args]
            return (self.user_density if call.user_defined else self.density)(frame, call, args)
        if call.user_defined or frame.builtin or len(call.args) != 1 or not call.args[0].type.rank:
            return None
        if call.name in _EXTREMES or (call.name in _SUMMARIES and not expressions.varies(frame, call)):
            value = by_name(frame, call.name, [expressions.argument(frame, call.args[0])], call.span)
            return _setting(frame, self.marks, as_atom(value))
        return None

    def user_density(self, frame: Frame, call: ast.Call, args: list[Argument]) -> Value:
        """That of a container is left to its body, which may be a sum over observations."""
        value = calls.user_call(frame, call, args)
        return self.scored(frame, call, args, value) if args[0].type in (INT, REAL) else value

    def density(self, frame: Frame, call: ast.Call, args: list[Argument]) -> Value:
        build, name = frame.build, table.normalised_name(call.name)
        args = [Argument(stored(build, arg.value, arg.type), arg.type, arg.varies) for arg in args]
        least = _least_ranks(name, len(args))
        batched = [k for k, arg in enumerate(args) if arg.type.rank > least[k]]
        if not batched or name.endswith("_cdf"):
            return self.scored(frame, call, args, by_name(frame, name, args, call.span))
        types = tuple(_element_type(arg.type) if k in batched else arg.type for k, arg in enumerate(args))
        if resolve_builtin(name, types, True) is None:  # A GLM, whose text calls a plain density.
            return by_name(frame, name, args, call.span)
        count, *others = (shape_of(args[k].value, args[k].type)[:1] for k in batched)
        for other in others:
            frame.require_shape(count, other, call.span, "the sizes ", " and ", " must match")
        total = build.cell("total", 0.0)
        with build.loop(count[0], name="n") as n:
            own = list(args)
            for k in batched:
                own[k] = Argument(
                    settled(build, selected(build, args[k].value, [n])), types[k], args[k].varies
                )
            value = by_name(frame, name, own, call.span)
            build.emit(ir.Add(total, self.scored(frame, call, own, value)))
        return build.read(total)

    def scored(self, frame: Frame, call: ast.Call, args: list[Argument], value: Value) -> Atom:
        variates = args[: 2 if is_window(call) else 1]
        build = frame.build
        witness = build.add(*(as_atom(intrinsics.summed(build, each.value, each.type)) for each in variates))
        names = (copied_name(expr) for expr in call.args[: len(variates)])
        var, parts = _twin(frame, as_atom(value)), density_parts(call.name)
        assert parts
        kind: Literal["literal", "data", "varying"] = "varying" if all(v.varies for v in variates) else "data"
        self.marks.scores[var] = Score(
            witness,
            parts[1],
            call.user_defined,
            kind if isinstance(witness, Var) else "literal",
            None if frame.builtin else next(filter(None, names), None),
        )
        return var
