"""Uses the C library's `exp` and `log` for a function that no loop calls.

Ours have no table, so that they vectorise. A single value waits twice as long for them. All calls of a function
change or none does, since what is equal by construction must stay equal.
"""

from collections.abc import Callable
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.ir import Block, Stmt
from stanlite.library.entries import Scalar
from stanlite_runtime import elementary, primitives, rewriting

_QUICKER: dict[Callable[..., float] | None, Callable[..., float]] = {
    elementary.exp: primitives.c_exp,
    elementary.log: primitives.c_log,
    elementary.log1p: rewriting.single_log1p,
    elementary.inv_logit: rewriting.single_inv_logit,
}
_UNCHANGING = (ir.POINT, ir.SAVED_INTS, ir.SAVED_REALS, ir.INPUT_INTS)


def _routine(stmt: Stmt) -> Callable[..., float] | None:
    return stmt.op.routine if isinstance(stmt, ir.Let) and isinstance(stmt.op, Scalar) else None


def use_scalar_routines(block: Block) -> Block:
    if any(ir.calls_in(block)):
        return block
    loops = (stmt for stmt in ir.walk(block) if isinstance(stmt, ir.Loop))
    changing = _QUICKER.keys() - set(map(_routine, ir.walk(loops)))
    entries: dict[str, Scalar] = {}  # One for each, since entries are told apart by identity.

    def changed(stmt: Stmt) -> Stmt:
        match stmt:
            case ir.Let(_, Scalar(name, routine=routine) as entry) if routine in changing:
                return replace(stmt, op=entries.setdefault(name, replace(entry, routine=_QUICKER[routine])))
            case ir.If():
                return stmt.with_blocks([changed(each) for each in inner] for inner in stmt.blocks)
        return stmt

    return [changed(stmt) for stmt in block]


def call_first(block: Block) -> Block:
    """Starts with the functions of single coordinates. All else waits for them, and no register survives a call."""
    origins: dict[ir.Atom, Stmt] = {}
    first: set[Stmt] = set()
    for stmt in block:
        is_free = all(var in origins or var in _UNCHANGING for var in ir.variables(stmt.reads))
        if is_free and isinstance(stmt, ir.Let | ir.Load) and not stmt.has_effect:
            if isinstance(stmt, ir.Load) and (stmt.adjoint or stmt.buffer not in _UNCHANGING):
                continue
            if isinstance(stmt, ir.Let) and not (stmt.var.is_real or stmt.op in ("+", "-", "*")):
                continue
            origins[stmt.var] = stmt
            pending: Block = [stmt] if _routine(stmt) in _QUICKER.values() else []
            while pending:
                if (needed := pending.pop()) not in first:
                    first.add(needed)
                    pending += [origins[var] for var in needed.reads if var in origins]
    return sorted(block, key=lambda stmt: stmt not in first)
