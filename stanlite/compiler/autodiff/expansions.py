"""Lowers the library's text for higher derivatives, in the place of a routine or beside it."""

from collections.abc import Mapping, Set
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.autodiff.reverse import active_variables
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.lowering import calls, formulas, inlining
from stanlite.compiler.lowering.frames import Argument
from stanlite.compiler.lowering.values import Index, Value, as_atom, copy_into, dense, settled
from stanlite.library.entries import Primitive, Scalar
from stanlite.syntax.types import Type

Named = dict[str, tuple[Value, Type]]


def viewed(build: Builder, operand: Atom | ir.Dense, type_: Type) -> Value:
    if not isinstance(operand, ir.Dense):
        return operand
    return settled(build, dense(build, operand.buffer, operand.offset, operand.sizes, type_))


def arguments_of(build: Builder, stmt: ir.Invoke) -> tuple[Named, Index]:
    """A primitive's arguments by name, and the shape of its result."""
    entry = stmt.primitive
    pairs = zip(entry.params.items(), stmt.operands, strict=True)
    named = {name: (viewed(build, operand, type_), type_) for (name, type_), operand in pairs}
    frame = calls.library_frame(build, entry.name)
    return named, tuple(formulas.lower_formula(frame, size, named) for size in entry.shape)


def inlined(
    build: Builder, entry: Scalar | Primitive, body: str, named: Mapping[str, tuple[Value, Type]]
) -> Value:
    """The result of a function of `named`, with this `body` and the type of result that `entry` has."""
    params = tuple((name, type_) for name, (_, type_) in named.items())
    function = formulas.library_function(entry.name, params, entry.result, body)
    args = [Argument(value, type_, True) for value, type_ in named.values()]
    return inlining.inline(calls.library_frame(build, entry.name), function, args)


def with_expansions(block: Block, ending: Block, *sources: Var) -> tuple[Block, set[Var]]:
    """`block` with the expansions that higher derivatives in `sources` need, and its active variables.

    `ending` has any more terms and outputs that count. One expansion may need another.
    """
    while True:
        active = active_variables([*block, *ending], *sources)
        if not any(_needs_expansion(stmt, active) for stmt in ir.walk(block)):
            return block, active
        block = _expanded(block, active)


def _needs_expansion(stmt: Stmt, active: Set[Var]) -> bool:
    match stmt:
        case ir.Let(var, Scalar(expansion=expansion) as entry, args) if expansion and var in active:
            given = dict(zip((arg.name for arg in entry.args), args, strict=True))
        case ir.Invoke(_, Primitive(expansion=expansion), operands, result) if expansion and result in active:
            buffers = (each.buffer if isinstance(each, ir.Dense) else each for each in operands)
            given = dict(zip(stmt.primitive.params, buffers, strict=True))
        case _:
            return False
    return any(given[name] in active for name in expansion.needed_for)


def _expanded(block: Block, active: Set[Var]) -> Block:
    """With its `Expansion` for each routine that has no second derivative in some `active` argument."""
    result: Block = []
    for stmt in block:
        if not _needs_expansion(stmt, active):
            result.append(stmt.with_blocks(_expanded(inner, active) for inner in stmt.blocks))
            continue
        build = Builder(stmt.span)
        match stmt:
            case ir.Let(var, Scalar() as entry, args) if entry.expansion:
                named = {spec.name: (arg, spec.type) for spec, arg in zip(entry.args, args, strict=True)}
                value = as_atom(inlined(build, entry, entry.expansion.body, named))
                build.emit(ir.Read(var, build.cell(entry.name, value)))
            case ir.Invoke(_, primitive) if primitive.expansion:
                arguments, shape = arguments_of(build, stmt)
                if primitive.failure:  # Only the routine tells of that.
                    build.emit(replace(stmt, result=build.allocate("unused", True, build.multiply(*shape))))
                found = inlined(build, primitive, primitive.expansion.body, arguments)
                place = dense(build, stmt.result, 0, shape, primitive.result)
                copy_into(build, place, found, primitive.result, first=True)
        result += build.block
    return result
