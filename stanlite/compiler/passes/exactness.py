"""Makes built-ins round as Stan's do where the last bit can change the model. It runs first, and always.

A program's own operators and sums are never fused or reordered. Its built-ins may reorder their sums, and use our
own `exp` and `log`, which vectorise. Neither is done to a value that is *decisive*:

- one that reaches a comparison, a declared bound or a rounding function that the program writes;
- one that no parameter moves. Data have ties, and such a value may be an output or meet one.

What is equal in Stan by construction must stay equal, or a ratio such as `exp(t) / exp(t[N])` would pass 1. So
all calls of a function that parameters move use one routine, and two sums that meet both keep their order.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.analysis import reached, written_in
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.library.entries import Scalar
from stanlite_runtime import primitives

_FROM_C: dict[str, Callable[..., float]] = {
    "exp": primitives.c_exp,
    "expm1": primitives.c_expm1,
    "log": primitives.c_log,
    "log1p": primitives.c_log1p,
    "pow": primitives.power,
    "tanh": primitives.tanh,
}
_ALWAYS_POSITIVE = ("exp", "inv_logit")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_from_c_entries: dict[str, Scalar] = {}  # One for each, since entries are told apart by identity.


def keep_exact(block: Block, written: Set[Atom], sources: Iterable[Var]) -> Block:
    """`block` is as it was lowered, `written` is its unit's, and `sources` are the buffers that parameters move."""
    functions, statements, links = _linked(block)
    edges = [
        (read, result)
        for stmt in statements
        if not _is_stepwise(stmt)
        for result in stmt.writes
        if result.is_real or result.holds_reals
        for read in ir.variables(stmt.reads)
    ]
    moving, decisive = reached(sources, edges), _decisive(statements, written)
    # A function that is given data in one call, and parameters in another, must serve the first.
    mixed = [link.cell for link in links if link.cell in moving and link.value not in moving]
    decisive |= reached(mixed, edges) & written_in(stmt for function in functions for stmt in function.body)
    ordered = decisive | _meeting_sums(statements)
    # A solver's function is exact throughout, since its caller may branch on any result.
    from_c = set(_FROM_C) if any(isinstance(stmt, ir.Call | ir.Solve) for stmt in statements) else set()
    for stmt in statements:
        match stmt:
            case ir.Let(var, Scalar(name)) if var in decisive and var in moving and var in written:
                from_c.add(name)

    def exact(stmt: Stmt) -> Stmt:
        match stmt:
            case ir.Add(cell) if cell in ordered or cell not in moving:
                return replace(stmt, ordered=True)
            case ir.Let(var, Scalar(name) as entry) if name in _FROM_C and var in written:
                if name in from_c or var not in moving:
                    entry = _from_c_entries.setdefault(name, replace(entry, routine=_FROM_C[name]))
                    return replace(stmt, op=entry)
        return stmt.with_blocks([exact(each) for each in inner] for inner in stmt.blocks)

    for function in functions:
        function.body = [exact(stmt) for stmt in function.body]
    return [exact(stmt) for stmt in block]


def _linked(block: Block) -> tuple[list[ir.Function], list[Stmt], list[ir.Write]]:
    """The functions that `block` reaches, and all statements that write, with copies in place of calls.

    The last are the copies from arguments to parameters.
    """
    callees: dict[Atom, ir.Function] = {}
    functions: dict[ir.Function, None] = {}
    statements: list[Stmt] = []
    links: list[ir.Write] = []
    pending = [block]
    while pending:
        for stmt in ir.walk(pending.pop()):
            if isinstance(stmt, ir.Call) and stmt.function.cost:
                function = callees[stmt.var] = stmt.function
                links += [ir.Write(function.parameters[at], ir.atom_of(each)) for at, each in stmt.operands]
                pending += [] if function in functions else [function.body]
                functions[function] = None
            elif isinstance(stmt, ir.Load) and stmt.buffer in callees and isinstance(stmt.index, int):
                statements.append(ir.Write(stmt.var, callees[stmt.buffer].results[stmt.index]))
            elif stmt.writes:
                statements.append(stmt)
    return list(functions), statements + links, links


def _meeting_sums(statements: list[Stmt]) -> set[Var]:
    """Those on both sides of a quotient, a difference or a comparison, as in `cumulative_sum(w) / sum(w)`."""
    sums, sides, carried = [], [], []
    for stmt in statements:
        match stmt:
            case ir.Add(var) | ir.Let(var, "+") if var.is_real:
                sums.append(var)
            case ir.Let(_, op, (Var() as a, Var() as b)) if op in ("/", "-", *_COMPARISONS) and a is not b:
                sides.append({a, b})
            case ir.Let(var, "*" | "select" | "negate" | Scalar(), args):
                carried += [(arg, var) for arg in ir.variables(args)]
            case ir.Load(var, source) | ir.Read(var, source) | ir.Write(var, Var() as source):
                carried.append((source, var))
            case ir.Store(buffer, _, Var() as value):
                carried.append((value, buffer))
    summed = reached(sums, carried)
    meeting = [side for pair in sides if pair <= summed for side in pair]
    return reached(meeting, [(b, a) for a, b in carried])


def _is_stepwise(stmt: Stmt) -> bool:
    return isinstance(stmt, ir.Let) and isinstance(stmt.op, Scalar) and not any(stmt.op.partials)


def _decides(stmt: Stmt, written: Set[Atom]) -> bool:
    match stmt:
        case ir.Let(var, op) if var in written and not stmt.has_effect:
            return not var.is_real or _is_stepwise(stmt) or (isinstance(op, Scalar) and op.name == "fmod")
        case ir.Invoke(result=result):
            return not result.holds_reals  # As an order of sorting.
    return isinstance(stmt, ir.Call | ir.Solve)  # What it does with its argument is not seen from here.


def _decisive(statements: list[Stmt], written: Set[Atom]) -> set[Var]:
    writers = defaultdict(list)
    for stmt in statements:
        for var in stmt.writes:
            writers[var].append(stmt)
    pending = [need for stmt in statements if _decides(stmt, written) for need in _needs(stmt, False)]
    found: set[tuple[Var, bool]] = set()
    decisive = set()
    while pending:
        if (need := pending.pop()) not in found:
            found.add(need)
            var, only_sign = need
            for stmt in writers[var]:
                if not (only_sign and _is_always_positive(stmt)):
                    decisive.add(var)
                    pending += _needs(stmt, only_sign)
    return decisive


def _is_always_positive(stmt: Stmt) -> bool:
    return isinstance(stmt, ir.Let) and isinstance(stmt.op, Scalar) and stmt.op.name in _ALWAYS_POSITIVE


def _needs(stmt: Stmt, only_sign: bool) -> Iterator[tuple[Var, bool]]:
    """What must be exact for the statement's result to be, each with whether its sign is enough.

    So `vector<lower=0>[N] rate = exposure .* exp(eta)` costs no speed.
    """
    match stmt:
        case ir.Let(_, op, (a, b)) if op in _COMPARISONS:
            if a is b or math.inf in (a, b) or -math.inf in (a, b):
                return
            only_sign = 0 in (a, b)
        case ir.Let(_, "*" | "/" | "negate" | "select") | ir.Load() | ir.Store() | ir.Read() | ir.Write():
            pass
        case _:
            only_sign = False
    yield from ((var, only_sign) for var in ir.variables(stmt.reads))
