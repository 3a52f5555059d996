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


def use_scalar_routines(block: Block) -> Block:
    if any(ir.calls_in(block)):
        return block
    loops = (stmt for stmt in ir.walk(block) if isinstance(stmt, ir.Loop))
    repeated = {
        stmt.op.routine for stmt in ir.walk(loops) if isinstance(stmt, ir.Let) and isinstance(stmt.op, Scalar)
    }
    entries: dict[str, Scalar] = {}  # One for each, since entries are told apart by identity.

    def changed(stmt: Stmt) -> Stmt:
        match stmt:
            case ir.Let(_, Scalar(name, routine=routine) as entry) if routine in _QUICKER.keys() - repeated:
                return replace(stmt, op=entries.setdefault(name, replace(entry, routine=_QUICKER[routine])))
            case ir.If():
                return stmt.with_blocks([changed(each) for each in inner] for inner in stmt.blocks)
        return stmt

    return [changed(stmt) for stmt in block]
