"""Moves a container that is only scratch space into the loop that uses it, whose passes then share nothing.

One that is wholly overwritten before anything reads it also needs no first contents.
"""

from collections import defaultdict

from stanlite.compiler import ir
from stanlite.compiler.analysis import Shifts, Timeline, mentioned_in, with_controls
from stanlite.compiler.ir import Block, Stmt, Var


def narrow_scopes(block: Block) -> Block:
    return _Narrower(block).block(block, [])


class _Narrower:
    def __init__(self, block: Block) -> None:
        self._shifts = Shifts(block)
        self._users: dict[Var, dict[int, Block]] = defaultdict(dict)  # By the identity of each block.
        # Buffers that are handed round, made twice, or outlive their branch.
        self._escaping: set[ir.Atom] = set()
        timeline, made = Timeline(block), set()
        for stmt, controls in with_controls(block):
            if isinstance(stmt, ir.Allocate):
                if stmt.var in made or (controls and not timeline.is_local(stmt.var, controls[-1])):
                    self._escaping.add(stmt.var)
                made.add(stmt.var)
        self._note(block)

    def _note(self, block: Block) -> None:
        for stmt in block:
            if isinstance(stmt, ir.Store):
                self._escaping.add(stmt.value)
            elif not isinstance(stmt, ir.Load | ir.Invoke):
                self._escaping.update(stmt.reads)
            if not isinstance(stmt, ir.Allocate):
                for var in mentioned_in([stmt]):
                    if var.memory:
                        self._users[var].setdefault(id(block), []).append(stmt)
            for inner in stmt.blocks:
                self._note(inner)

    def block(self, block: Block, arriving: list[tuple[ir.Allocate, Block]]) -> Block:
        """`arriving` are allocations from further out, each with the block where it now belongs."""
        result: Block = [stmt for stmt, home in arriving if home is block]
        travelling = [pair for pair in arriving if pair[1] is not block]
        for stmt in block:
            if isinstance(stmt, ir.Allocate) and (home := self._home(stmt, block)) is not None:
                stmt = ir.Allocate(stmt.var, stmt.size, span=stmt.span)
                if home is not block:
                    travelling.append((stmt, home))
                    continue
            result.append(stmt.with_blocks([self.block(inner, travelling) for inner in stmt.blocks]))
        return result

    def _home(self, allocation: ir.Allocate, block: Block) -> Block | None:
        """The innermost block that holds every use, and overwrites the whole buffer before it reads any."""
        users = self._users[allocation.var]
        if allocation.fill is None or allocation.var in self._escaping or id(block) not in users:
            return None
        while not self._overwrites(users[id(block)], allocation):
            stmt, *others = users[id(block)]
            inside = [inner for inner in stmt.blocks if id(inner) in users]
            if others or len(inside) != 1:
                return None
            (block,) = inside
        return block

    def _overwrites(self, users: Block, allocation: ir.Allocate) -> bool:
        buffer, size, loop = allocation.var, allocation.size, users[0]
        if isinstance(loop, ir.For):
            inside = self._users[buffer].get(id(loop.body), [])
            return (
                self._shifts.passes(loop) == (None, *self._shifts.split(size))
                and bool(inside)
                and isinstance(inside[0], ir.Store)
                and all(self._is_in_step(stmt, loop) for stmt in inside)
            )
        stored = set()
        for stmt in users:
            if not (isinstance(stmt, ir.Store) and not stmt.add and isinstance(stmt.index, int)):
                break
            stored.add(stmt.index)
        return isinstance(size, int) and size <= len(stored) and stored.issuperset(range(size))

    def _is_in_step(self, stmt: Stmt, loop: ir.For) -> bool:
        plain = isinstance(stmt, ir.Load) or (isinstance(stmt, ir.Store) and not stmt.add)
        return plain and self._shifts.first_element(loop, stmt.index) == 0  # type: ignore[attr-defined]
