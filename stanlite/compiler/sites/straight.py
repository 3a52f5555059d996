"""Turns a site's code into straight code on scalars, as far as it can be, so that a loop around it vectorises."""

from collections.abc import Collection, Sequence, Set
from dataclasses import replace
from functools import reduce

from stanlite.compiler import ir
from stanlite.compiler.analysis import reached
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.lowering.calls import library_frame
from stanlite.compiler.lowering.formulas import scalar_formula
from stanlite.compiler.passes.flattening import flatten
from stanlite.compiler.passes.simplify import simplify
from stanlite.library.entries import Scalar

_LONGEST_CONTAINER = 32
_MOST_STATEMENTS = 1500  # That one loop may become.
_ROUNDS = 3  # Each may make constant the sizes that the next one needs.
_SAME_ON_REALS = ("+", "-", "*", "negate", "min", "max", "<", "<=", ">", ">=", "==", "!=")


def is_straight(block: Block) -> bool:
    """Whether it has no loop, container or call, and so can neither fault nor run for ever."""
    return all(
        isinstance(stmt, ir.Let | ir.Read | ir.Update | ir.If | ir.Check | ir.Keep) for stmt in ir.walk(block)
    )


def in_scalars(block: Block) -> Block:
    """With short loops written out, and short containers as cells."""
    for _ in range(_ROUNDS):
        block = flatten(block, _MOST_STATEMENTS)
        if is_straight(block):
            break
        sizes = {stmt.var: stmt.size for stmt in ir.walk(block) if isinstance(stmt, ir.Allocate)}
        for stmt in ir.walk(block):
            if isinstance(stmt, ir.Allocate) and sizes[stmt.var] != stmt.size:
                sizes[stmt.var] = stmt.var
        block = _spelt_out(block, {var: size for var, size in sizes.items() if _is_short(size)})
    return block


def _is_short(size: Atom) -> bool:
    return isinstance(size, int) and 0 < size <= _LONGEST_CONTAINER


def _spelt_out(block: Block, sizes: dict[Var, Atom]) -> Block:
    """With a choice among a short container's elements for a variable index, and scalars for its softmax."""
    build = Builder()
    for stmt in block:
        build.span = stmt.span
        match stmt:
            case ir.Load(var, buffer, Var() as index) if isinstance(size := sizes.get(buffer), int):
                chosen: Atom = build.load(buffer, 0)
                for i in range(1, size):
                    chosen = build.let("select", build.let("==", index, i), build.load(buffer, i), chosen)
                build.emit(ir.Read(var, build.cell("chosen", chosen)))
            case ir.Invoke(failed, primitive, (ir.Dense(buffer, offset, (int(size),)),)) if (
                primitive.name in ("log_sum_exp", "softmax") and _is_short(size)
            ):
                logs = [build.load(buffer, build.add(offset, i)) for i in range(size)]
                total, shares = _softmax(build, logs)
                for i, value in enumerate(shares if primitive.name == "softmax" else [total]):
                    build.emit(ir.Store(stmt.result, i, value, first=True))
                build.emit(ir.Read(failed, build.cell("failed", 0)))
            case _:
                build.emit(stmt.with_blocks(_spelt_out(inner, sizes) for inner in stmt.blocks))
    return build.block


def _softmax(build: Builder, logs: Sequence[Atom]) -> tuple[Atom, list[Atom]]:
    """The log of the sum of their exponentials, and each one's share of that sum."""

    def formula(text: str, **atoms: Atom) -> Atom:
        return scalar_formula(library_frame(build, "softmax"), text, atoms)

    largest = reduce(lambda a, b: formula("a > b ? a : b", a=a, b=b), logs)
    shift = build.let("detach", formula("abs(x) < positive_infinity() ? x : 0.0", x=largest))
    parts = [formula("exp(x - shift)", x=x, shift=shift) for x in logs]
    total = build.add(*parts)
    return formula("shift + log(x)", shift=shift, x=total), [build.let("/", part, total) for part in parts]


def predicated(block: Block, valid: Var, varying: Set[Var]) -> Block:
    """Straight code with choices for its branches, and with checks that clear the cell `valid`.

    A routine that cannot be inlined keeps its branch, if its arguments depend on those that are `varying`.
    """
    edges = [(a, b) for stmt in ir.walk(block) for a in ir.variables(stmt.reads) for b in stmt.writes]
    varying, build = reached(varying, edges), Builder()
    cells = dict.fromkeys(stmt.cell for stmt in ir.walk(block) if isinstance(stmt, ir.Update))
    build.block += [ir.Write(cell, 0.0 if cell.is_real else 0) for cell in cells]

    def visit(block: Block, mask: Atom) -> None:
        for stmt in block:
            build.span = stmt.span
            match stmt:
                case ir.If(condition, then, otherwise):
                    holds = build.truth(condition)
                    visit(then, build.all(mask, holds))
                    visit(otherwise, build.all(mask, build.let("not", holds)))
                case ir.Check(condition):
                    passes = build.let("or", build.let("not", mask), build.truth(condition))
                    build.emit(ir.Write(valid, build.all(build.read(valid), passes)))
                case ir.Write(cell, value):
                    build.emit(ir.Write(cell, build.let("select", mask, value, build.read(cell))))
                case ir.Add(cell, value):
                    build.emit(ir.Add(cell, build.let("select", mask, value, 0.0)))
                case ir.Let(var) if var in varying and _is_costly(stmt):
                    cell, inner = build.cell("", 0.0 if var.is_real else 0), var.twin()
                    build.branch(mask, [replace(stmt, var=inner), ir.Write(cell, inner)], [])
                    build.emit(ir.Read(var, cell))
                case _:
                    build.emit(stmt)

    visit(block, 1)
    return simplify(build.block)


def _is_costly(stmt: ir.Let) -> bool:
    return isinstance(stmt.op, Scalar) and not getattr(stmt.op.routine, "inline", True)


def with_ints_as_reals(block: Block, data: Collection[Var]) -> Block:
    """Does arithmetic on ints that came as reals in reals, since few processors convert them in vectors."""
    build, reals = Builder(), dict[Atom, Atom]()

    def as_reals(args: tuple[Atom, ...]) -> list[Atom] | None:
        known = any(isinstance(arg, Var) and arg in reals for arg in args)
        if known and all(arg in reals or isinstance(arg, int) for arg in args):
            return [reals[arg] if isinstance(arg, Var) else float(arg) for arg in args]
        return None

    for stmt in block:
        build.span = stmt.span
        replacement: Stmt = stmt
        match stmt:
            case ir.Let(var, "whole", (given,)) if given in data:
                reals[var] = given
            case ir.Let(var, "real", (whole,)) if whole in reals:
                replacement = ir.Read(var, build.cell("", reals[whole]))
            case ir.Let(var, "select", (condition, *arms)) if twins := as_reals(tuple(arms)):
                reals[var] = build.let("select", condition, *twins)
            case ir.Let(var, str(op), args) if op in _SAME_ON_REALS and (twins := as_reals(args)):
                if var.is_boolean:
                    replacement = ir.Let(var, op, tuple(twins))
                else:
                    reals[var] = build.let(op, *twins)
        build.emit(replacement)
    return simplify(build.block)
