"""The factor graph of one program with one data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from stanlite.library.entries import Distribution, Multivariate
from stanlite.protocols import FloatArray
from stanlite.structure.locking import read_once
from stanlite.structure.tape.builder import Builder
from stanlite.structure.tape.nodes import DENSITY, VARIES, ZERO, Block, Ids, Mask, joined, taken
from stanlite.structure.tape.probes import FAR, NEAR, Variable, probe_points
from stanlite.structure.tape.program import Free, Trace, trace
from stanlite.structure.tape.replay import Replay
from stanlite.structure.terms import terms_of
from stanlite.syntax import ast
from stanlite.syntax.spans import NOWHERE, Span

Indexes = NDArray[np.int64]
_PROBED_NUMBERS = 2**21


@dataclass(frozen=True, slots=True)
class Variates:
    """A row for each scalar variate of each built-in density that is a term, or is inside one as in a mixture.

    `centre` is the argument about which the density is symmetric, or -1. `term` is the term that the density is, if
    it is added just once with a weight of one, and else -1. `times` is how often it counts.
    """

    density: Ids
    variate: Ids
    centre: Ids
    term: Indexes
    times: FloatArray
    block: Indexes  # Its number on the tape.


class FactorGraph:
    """The target's `terms`, over a `tape` that says which elements of the parameters and data reach each."""

    def __init__(
        self,
        program: ast.Program,
        constants: Mapping[str, Any],
        free: Free | None = None,
        keep_results: bool = False,
        asked: Sequence[ast.Expr] = (),
        traced: Trace | None = None,
    ) -> None:
        """`program` is typed and has its groups. `traced` is its run, if that has been made."""
        self.program, self.constants = program, constants
        self.trace = traced or trace(program, constants, free, keep_results, asked)
        self.tape, self.parameters, self.data = self.trace.tape, self.trace.parameters, self.trace.data
        self.terms, self.build = terms_of(self.tape, self.trace.increments), Builder(self.tape)
        self.elements = joined([parameter.ids for parameter in self.parameters])
        self._size = self.tape.size

    @read_once
    def scales(self) -> FloatArray:
        """Of the probes: the `NEAR` ones, the `FAR` ones, and more of each while that is cheap."""
        both = np.append(NEAR, FAR)
        more = np.append(NEAR[-3:], np.repeat(FAR[:2], 3))
        return np.append(both, np.resize(np.append(more, FAR), min(_PROBED_NUMBERS // self._size, 496)))

    @read_once
    def probes(self) -> FloatArray:
        """Points in the declared support: a row for each of `elements`."""
        return probe_points(self.tape, self.parameters, self.scales)

    def at(self, nodes: Ids, points: FloatArray | None = None) -> FloatArray:
        """A row for each node, and a column for each point: by default, each of the near probes."""
        points = self.probes[:, : len(NEAR)] if points is None else points
        if not self.tape.has(nodes, VARIES).any():
            return np.repeat(self.tape.value[nodes, None], points.shape[1], 1)
        return Replay(self.tape, self.elements, nodes)(points)

    def anywhere(self, nodes: Ids, points: FloatArray | None = None) -> FloatArray:
        """At all the probes, or at `points` in their place. What comes of a solver is left as NaN."""
        points = self.probes if points is None else points
        if not (is_solved := self.is_solved(nodes)).any():
            return self.at(nodes, points)
        found = np.full((len(nodes), points.shape[1]), np.nan)
        found[~is_solved] = self.at(nodes[~is_solved], points)
        return found

    def is_solved(self, nodes: Ids) -> Mask:
        solved = joined(
            [block.ids for block in self.tape.blocks if block.op == "call" and block.detail.iterates]
        )
        solved = solved[self.tape.has(solved, VARIES)]
        return self.tape.descendants(solved)[nodes] if solved.size else np.zeros(len(nodes), bool)

    def laws(self, nodes: Ids) -> FloatArray:
        """For densities and CDFs, a number that is the same where the family and the arguments are."""
        found, parts = np.zeros(len(nodes)), []
        for block, where in self.tape.by_block(self.tape.origin[nodes]):
            if isinstance(family := block.family, Distribution):
                first, rows = block.first_argument, self.tape.origin[nodes[where]] - block.start
                found[where] = crc32(family.name.encode()) % 997
                parts += [(where, k, block.operands[first + k][rows]) for k in range(len(family.params))]
            else:
                found[where] = -nodes[where]
        values = np.arcsinh(np.nan_to_num(self.at(joined([part[2] for part in parts]), self.probes[:, 4:6])))
        for where, k, _ in parts:
            found[where] += values[: len(where)] @ np.sqrt([2 + k, np.pi + k])
            values = values[len(where) :]
        return found.round(9)

    def own_variates(self, marks: Ids) -> tuple[Ids, Ids]:
        """For each scalar in the variate of these densities or CDFs of the user's: the density, and the scalar."""
        found = [
            (
                np.repeat(marks[where], block.detail.length),
                self.tape.members(block.operands[1][marks[where] - block.start], block.detail.length),
            )
            for block, where in self.tape.by_block(marks)
        ]
        return joined([pair[0] for pair in found]), joined([pair[1] for pair in found])

    def reached_by(self, nodes: Ids, control: bool = False) -> Mask:
        """Which terms the values of these nodes reach. With `control`, it is enough that they choose a term."""
        reached = self.tape.descendants(nodes, control)
        return reached[self.terms.value] | (control & reached[self.terms.control])

    def reaching(self, terms: Mask | Indexes, control: bool = False) -> Mask:
        """Which nodes reach these terms."""
        chosen = [self.terms.value[terms], self.terms.control[terms]]
        return self.tape.ancestors(joined(chosen[: 1 + control]), control)

    @read_once
    def exposure(self) -> FloatArray:
        """For each node that a density reaches, the weight of the term that it is part of. It is zero for one that
        reaches the target only as the argument of another density."""
        tape, terms, found = self.tape, self.terms, np.zeros(self._size)
        np.maximum.at(found, terms.node, np.abs(np.where(np.isnan(terms.count), terms.weight, terms.count)))
        inside = tape.ancestors(terms.node[~self.is_built_in_density(terms.node)]) & tape.having(DENSITY)
        for own, block in reversed(list(tape.within(inside))):
            weights = found[own] if block.offsets is None else np.repeat(found[own], np.diff(block.offsets))
            for operand in () if block.family else block.value_operands:
                np.maximum.at(found, operand, weights)
        return found

    def is_built_in_density(self, nodes: Ids) -> Mask:
        of_blocks = np.array([is_density(block) for block in self.tape.blocks])
        return of_blocks[self.tape.block_numbers(nodes)]

    @read_once
    def variates(self) -> Variates:
        tape, terms = self.tape, self.terms
        rows: list[list[Any]] = [[np.empty(0, np.int32)] * 4]
        for number, block in enumerate(tape.blocks):
            if (
                is_density(block)
                and block.start < self._size
                and (used := self.exposure[block.ids] > 0).any()
            ):
                variate, centre = (self.argument(block, k)[used] for k in (0, _centre_of(block.family)))
                density = np.repeat(block.ids[used], variate.shape[1])
                rows.append(
                    [density, variate, np.broadcast_to(centre, variate.shape), np.full(density.size, number)]
                )
        density, variate, centre, blocks = (joined(column) for column in zip(*rows, strict=True))
        uses = np.bincount(terms.node, minlength=tape.size)[density]
        total = np.bincount(terms.node, terms.count, tape.size)[density]
        term = np.zeros(tape.size, np.int64)
        term[terms.node] = np.arange(len(terms))
        times = np.where((uses > 0) & ~np.isnan(total), total, self.exposure[density])
        term = np.where((uses == 1) & (total == 1), term[density], -1)
        return Variates(density, variate, centre, term, times, blocks.astype(np.int64))

    def argument(self, block: Block, position: int | None) -> Ids:
        """A row of scalars for each density of `block`. Position 0 is the variate, and -1 a centre of zero."""
        if position is None or position < 0:
            return np.full((block.size, 1), -1 if position is None else ZERO, np.int32)
        if block.op == "call" and (shape := block.detail.shapes[position]):
            return self.tape.members(block.operands[position], prod(shape))
        return block.operands[position][:, None]

    def components(self, nodes: Ids) -> Ids:
        """A label for each node of the tape, the same for those of `nodes` that parameters link."""
        operands, readers = self.tape.edges(into=self.tape.ancestors(nodes))
        kept = self.tape.has(operands, VARIES)
        return self.tape.components(operands[kept], readers[kept])

    def names_of(self, nodes: Mask | Ids, variables: list[Variable] | None = None) -> tuple[str, ...]:
        """The data and parameters, or these `variables`, that have an element among `nodes`."""
        mask = nodes if nodes.dtype == bool else self.tape.mask(nodes)
        among = [*self.data, *self.parameters] if variables is None else variables
        return tuple(
            dict.fromkeys(each.name.partition(".")[0] for each in among if taken(mask, each.ids).any())
        )

    def element_at(self, place: int) -> tuple[str, tuple[int, ...]]:
        """The name of its variable, and its indexes from 1."""
        for variable in self.parameters:
            if place < variable.ids.size:
                return variable.name, tuple(int(k) + 1 for k in np.unravel_index(place, variable.ids.shape))
            place -= variable.ids.size
        raise IndexError(place)

    def statement_of(self, term: int) -> Span:
        return self.trace.increments[int(self.terms.increment[term])].site.span

    def span_of(self, term: int) -> Span:
        """Where the program writes the term: its own expression if that is a density, or else its statement."""
        block, statement = self.tape.block_of(self.terms.node[term]), self.statement_of(term)
        span = block.site.span
        is_inside = span.source is statement.source and statement.start <= span.start <= statement.end
        is_own = block.family is not None or (is_inside and block.op not in ("parameter", "data"))
        is_tilde = is_inside and "~" in statement.source.text[statement.start : statement.end]
        return span if is_own and not is_tilde and span is not NOWHERE else statement

    @read_once
    def groups(self) -> Indexes:
        """That of each term's statement. It is negative for a `reject` or a `jacobian +=`."""
        return np.array([each.group for each in self.trace.increments], np.int64)[self.terms.increment]


def is_density(block: Block) -> bool:
    return block.family is not None and block.op != "window"


def is_mass(family: Distribution | Multivariate | None) -> bool:
    if isinstance(family, Distribution):
        return family.variate.type.is_int
    return family is not None and family.types[0].is_int


def _centre_of(family: Distribution | Multivariate | None) -> int | None:
    if not isinstance(family, Distribution):
        return family.centre if family else None
    names = [arg.name for arg in family.params]
    return None if family.centre is None else 1 + names.index(family.centre) if family.centre in names else -1
