"""Takes a regression's rows a block at a time, so that the reverse sweep finds them still in the cache."""

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, only_adds_terms, rewrite_outer_loops, row_products
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Var
from stanlite.library import table
from stanlite.library.entries import Primitive
from stanlite.protocols import Status

_BLOCK_WORDS = 2**15
_FEWEST_ROWS = 248


def block_products(block: Block) -> Block:
    timeline = Timeline(block)
    products = row_products(block, timeline)

    def rewrite(loop: ir.For) -> Block:
        return (
            _blocked(loop, products[loop])
            if products.get(loop) and only_adds_terms(loop, timeline)
            else [loop]
        )

    return rewrite_outer_loops(block, rewrite)


def _blocked(loop: ir.For, products: dict[Var, ir.Invoke]) -> Block:
    (primitive,) = table.entries()["some_rows_product"]
    assert isinstance(primitive, Primitive)
    build = Builder(loop.span)
    columns: Atom = 1
    for product in products.values():
        assert isinstance(product.operands[0], ir.Dense)
        columns = build.add(columns, product.operands[0].sizes[1])
    height = build.multiply(
        build.let("max", build.let("quotient", _BLOCK_WORDS // _FEWEST_ROWS, columns), 1), _FEWEST_ROWS
    )
    count = build.count(loop.start, loop.stop)
    for product in products.values():
        assert isinstance(product.operands[0], ir.Dense)
        # The loop's own check of its index would come after the block's rows are read.
        build.check(build.let("<=", count, product.operands[0].sizes[0]), Status.FATAL)
    with build.loop(build.let("quotient", build.add(count, height, -1), height), name="block") as number:
        first = build.multiply(number, height)
        rows = build.let("min", height, build.let("-", count, first))
        results = {}
        for result, product in products.items():
            assert isinstance(product.operands[0], ir.Dense)
            results[result] = build.allocate(result.name, True, rows)
            scratch = build.allocate("scratch", True, product.operands[0].sizes[1])
            operands = (*product.operands, first, rows)
            build.emit(ir.Invoke(product.failed.twin(), primitive, operands, results[result], scratch))
        start = build.add(first, loop.start)
        with build.loop(rows) as i:
            build.emit(ir.Let(loop.index, "+", (start, i)))
            for stmt in loop.body:
                if isinstance(stmt, ir.Load) and stmt.buffer in results:
                    stmt = ir.Load(stmt.var, results[stmt.buffer], i, span=stmt.span)
                build.emit(stmt)
    return build.block
