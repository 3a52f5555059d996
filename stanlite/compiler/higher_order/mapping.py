"""Lowers `reduce_sum` and `map_rect`. Their functions are inlined, so every optimisation sees through them."""

from stanlite.compiler import ir
from stanlite.compiler.analysis import reached, with_controls, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.higher_order.invocations import Invocation
from stanlite.compiler.ir import Atom, Block, Var
from stanlite.compiler.lowering import calls
from stanlite.compiler.lowering.frames import Argument
from stanlite.compiler.lowering.indexing import Range, selected
from stanlite.compiler.lowering.values import Grid, Stored, Value, as_atom, as_grid, copy_into
from stanlite.protocols import Status
from stanlite.syntax.types import INT, VECTOR


def _partial_sum(invocation: Invocation, part: Range) -> Atom:
    """Any partition of the array may be summed with this. One thread takes it whole, as in Stan."""
    build, x = invocation.frame.build, invocation.args["x"]
    piece = Argument(selected(build, x.value, [part]), x.type, x.varies)
    ends = [Argument(build.add(part.start, step), INT) for step in (1, part.count)]
    return as_atom(
        calls.user_call(
            invocation.frame, invocation.function, [piece, *ends, *invocation.forwarded], in_place=True
        )
    )


def _reduce_sum(invocation: Invocation) -> Value:
    build, size = invocation.frame.build, invocation.size("x")
    total = build.cell("total", 0.0)
    with build.nested() as whole:
        build.emit(ir.Add(total, _partial_sum(invocation, Range(0, size))))
    threads = invocation.frame.unit.threads
    if threads == 1 or _is_flat(whole):
        build.branch(build.let(">", size, 0), whole, [])
    else:
        pieces = build.let("min", size, threads)
        with build.loop(pieces, name="piece") as piece:
            start, stop = (
                build.let("quotient", build.multiply(size, edge), pieces)
                for edge in (piece, build.add(piece, 1))
            )
            build.emit(ir.Add(total, _partial_sum(invocation, Range(start, build.let("-", stop, start)))))
    return build.read(total)


def _is_flat(block: Block) -> bool:
    """Whether it has only plain loops over rows. Threads divide those as they stand, with every optimisation."""
    return not any(
        isinstance(stmt, ir.Solve | ir.Call | ir.While)
        or (isinstance(stmt, ir.Invoke) and stmt.primitive.name != "matrix_vector_product")
        or (isinstance(stmt, ir.For | ir.Invoke) and any(isinstance(each, ir.For) for each in controls))
        for stmt, controls in with_controls(block)
    )


def _shard(invocation: Invocation, position: Atom) -> Grid:
    build, args = invocation.frame.build, invocation.args
    own = [
        Argument(selected(build, arg.value, [position]), arg.type.array(-1), arg.varies)
        for arg in (args["theta"], args["x_r"], args["x_i"])
    ]
    return as_grid(calls.user_call(invocation.frame, invocation.function, [args["phi"], *own], in_place=True))


def _known_outside(build: Builder, atom: Atom, loop: ir.For) -> Atom | None:
    """A value of the loop's body, computed before the loop if it is the same on every pass."""
    if atom not in written_in([loop]):
        return atom
    origin = next((stmt for stmt in loop.body if isinstance(stmt, ir.Let) and stmt.var is atom), None)
    if origin is None or origin.has_effect:
        return None
    args = [known for arg in origin.args if (known := _known_outside(build, arg, loop)) is not None]
    return build.let(origin.op, *args) if len(args) == len(origin.args) else None


def _sizing(body: Block, size: Atom) -> Block:
    """`body` for a pass that only finds `size`: without prints, nor solvers and calls that do not decide it."""
    nodes = {stmt: Var("", False) for stmt in ir.walk(body)}
    edges = []
    for stmt, controls in with_controls(body):
        edges += [(var, nodes[stmt]) for var in ir.variables((*stmt.reads, *stmt.writes))]
        edges += [(nodes[control], nodes[stmt]) for control in controls]
        edges += [(nodes[stmt], var) for var in stmt.writes]
    solved = reached((node for stmt, node in nodes.items() if isinstance(stmt, ir.Solve | ir.Call)), edges)
    dropped = set() if size in solved else solved

    def kept(block: Block) -> Block:
        return [
            stmt.with_blocks(map(kept, stmt.blocks))
            for stmt in block
            if nodes[stmt] not in dropped and not (isinstance(stmt, ir.Notify) and stmt.status is None)
        ]

    return kept(body)


def _map_rect(invocation: Invocation) -> Value:
    build, count = invocation.frame.build, invocation.size("theta")
    joined, position = ir.new_buffer("joined", True), Var("shard", False)
    with build.nested() as body:
        result = _shard(invocation, position)
    loop = ir.For(body, position, 0, count)
    size = _known_outside(build, result.shape[0], loop)
    if size is not None:
        total = build.multiply(count, build.let("max", size, 0))
    else:
        # Sizes that may differ take a first pass. Most of it is dead code.
        sizes = build.cell("size", 0)
        build.emit(
            ir.For([*_sizing(body, result.shape[0]), *_counted(sizes, result.shape[0])], position, 0, count)
        )
        total = build.read(sizes)
    build.emit(ir.Allocate(joined, total))
    filled = build.cell("filled", 0)
    with build.loop(count, name="shard") as position:
        result = _shard(invocation, position)
        start = build.read(filled) if size is None else build.multiply(position, size)
        end = build.add(start, result.shape[0])
        if size is None:
            build.check(build.let("<=", end, total), Status.FATAL)
            build.emit(ir.Write(filled, end))
        copy_into(build, Stored(joined, start, result.shape, (1,)), result, VECTOR, first=True)
    return Stored(joined, 0, (total,), (1,))


def _counted(cell: Var, size: Atom) -> Block:
    build = Builder()
    build.emit(ir.Write(cell, build.add(build.read(cell), size)))
    return build.block


FAMILIES = {"sum": _reduce_sum, "map": _map_rect}
