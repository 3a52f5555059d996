"""Code that asks `statistics.summarise` for a summary at load, and reads its answer."""

from collections.abc import Sequence

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Var
from stanlite.compiler.statistics import ANSWERS


def answered(build: Builder, site: int, first: Sequence[Atom], matrices: Sequence[Atom] = ()) -> Var:
    """A buffer with these ints, in which Python has then described the summary."""
    words = [*first, *[0] * (ANSWERS - len(first)), *matrices]
    request = build.allocate("summary", True, len(words))
    for slot, word in enumerate(words):
        build.emit(ir.Store(request, slot, build.real(word)))
    build.emit(ir.Notify(site, request, len(words), answers=True))
    return request


def offset_at(build: Builder, answer: Var, slot: int, reals: bool) -> Var:
    buffer = ir.new_buffer("rows", reals)
    build.emit(ir.Let(buffer, "whole", (build.load(answer, slot),)))
    return buffer
