"""Finds the summaries of the fitted data that the parameters' meaning rests on, such as the mean of a predictor.

A row's prediction must not depend on the other new rows. So a value that is made from many rows and serves many is
held, and whatever else ties the rows together is refused. Lags and recursions are neither.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.protocols import FloatArray
from stanlite.structure.ancestral.holding import Evaluation, Held, Key, Recorder, Summary
from stanlite.structure.ancestral.rows import REDUCTIONS, Reach, Rows, axis_of, is_running_sum, reach_of
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.tape.nodes import CONTROL, DATA, DENSITY, SIZE, STEPS, VARIES, Ids, Mask, Tape, joined
from stanlite.syntax import ast
from stanlite.syntax.printer import print_expression
from stanlite.syntax.spans import Span, listed

_ADDITIVE = ("add", "subtract", "minus", "sum", "pick", "select", "marked", "group", "guard")
_WAY_OUT = (
    "work out each row's values beforehand, by the fitted data's transformation, and pass them as data; or fit with "
    "the new rows included and their outcomes missing"
)


def held_for(structure: ModelStructure, changed: Collection[str] = ()) -> Held:
    """What to hold when the outcomes are drawn again, and the data named `changed` have new values."""
    tape, data = structure.graph.tape, structure.roles.data
    is_combined = tape.made_by(*REDUCTIONS, "fmin", "fmax", "min", "max") & ~tape.having(VARIES)
    if not changed and not (is_combined & tape.descendants(data, True)).any():
        return Held()
    return _Finder(structure, changed).held()


def require_same_positions(tape: Tape, held: Held) -> None:
    """A sequence that is made from a size may grow or shrink, but its elements must stay."""
    for span, values in _by_span(tape, tape.made_by("call", "unknown") & ~tape.having(VARIES)).items():
        fitted = held.positions.get(span, values)
        if not np.allclose(values[: len(fitted)], fitted[: len(values)], 1e-9, 0, True):
            raise _refusal(span, "its values change with the number of rows")


def _by_span(tape: Tape, chosen: Mask) -> dict[Span, FloatArray]:
    found = defaultdict[Span, list[Ids]](list)
    for nodes, block in tape.within(chosen):
        found[block.site.span].append(nodes)
    return {span: tape.value[joined(parts)] for span, parts in found.items()}


def _refusal(span: Span, reason: str) -> UnsupportedError:
    code = " ".join(span.source.text[span.start : span.end].split())
    return UnsupportedError(
        f"`{code[:80]}` on line {span.location.line} cannot be carried over to new data: {reason}, so the fitted "
        "parameters would lose their meaning",
        span.location,
        _WAY_OUT,
    )


@dataclass(frozen=True, slots=True)
class _Candidate:
    """All the evaluations of an expression. `passes` has a column for each enclosing loop at the depths `loops`."""

    node: ast.Expr | ast.Declare
    nodes: Ids
    loops: tuple[int, ...]
    passes: Ids

    def varies_within_a_pass(self, values: FloatArray) -> bool:
        _, first, which = np.unique(self.passes, axis=0, return_index=True, return_inverse=True)
        return not np.array_equal(values, values[first][which.ravel()], equal_nan=True)


class _Finder:
    def __init__(self, structure: ModelStructure, changed: Collection[str]) -> None:
        graph, self.program = structure.graph, structure.program
        outcomes = graph.names_of(structure.roles.data, graph.data)
        shapes = {each.name: list(map(axis_of, each.declared.shape)) for each in self.program.data}
        self.changed = set(changed) - set(outcomes)
        leading = {axis for name in (*outcomes, *self.changed) for axis in shapes[name][:1]}
        self.axes, self.row_axes = leading, leading & {axis for name in outcomes for axis in shapes[name]}
        recorder = Recorder(self.program, graph.constants, self.row_axes)
        trace = recorder.trace(())
        self.tape, self.data = tape, _ = trace.tape, trace.data
        self.outcomes, self.counts = self._leaves(outcomes), self._leaves(self.row_axes)
        self.terms = joined([each.nodes for each in trace.increments])
        guards = joined([each.lanes.guard for each in trace.increments])
        self.is_used = tape.ancestors(joined([self.terms, guards]), True)
        self.sizes = tape.ancestors(recorder.parameter_sizes)
        self.is_counted = tape.descendants(self.counts)
        # Where a summary meets an outcome. Mere addition would be a normalising constant or a sufficient statistic.
        is_family = np.repeat(
            [bool(each.family) for each in tape.blocks], [each.size for each in tape.blocks]
        )
        self.meetings = (
            tape.ancestors(self.terms) & tape.descendants(self.outcomes) & ~tape.made_by(*_ADDITIVE)
        )
        self.meetings &= is_family | ~tape.having(DENSITY)
        declared = [each for each in self.program.data if each.name in outcomes]
        own = (Rows.along(axis, declared, self.data) for axis in self.row_axes)
        self.meetings &= np.any([reach_of(tape, rows, past_summaries=False).last >= 0 for rows in own], 0)
        self.is_argument = tape.ancestors(self.meetings)
        by_key = defaultdict[Key, list[Evaluation]](list)
        for each in recorder.evaluations:
            by_key[each.key].append(each)
        self.candidates = {
            key: found
            for key, own in by_key.items()
            if key not in recorder.varying and (found := self._candidate(own))
        }

    def _leaves(self, names: Collection[str]) -> Ids:
        return joined([each.ids for each in self.data if each.name.partition(".")[0] in names])

    def _is_over_rows(self, extents: Ids) -> bool:
        extents = extents[extents < self.tape.size]
        literals = {
            f"{value:.0f}" for value in self.tape.value[extents[self.tape.is_op(extents, "constant")]]
        }
        return bool(self.is_counted[extents].any() or literals & self.row_axes - {"1"})

    def _candidate(self, own: list[Evaluation]) -> _Candidate | None:
        """None unless it has one value for all the rows."""
        first, nodes = own[0], np.concatenate([each.nodes for each in own])
        if not self.tape.has(nodes, DATA | SIZE | CONTROL).any() or self._is_over_rows(first.extents[-1]):
            return None
        loops = [k for k, ends in enumerate(first.extents[:-1]) if not self._is_over_rows(ends)]
        counters = [np.concatenate([each.counters[k] for each in own]) for k in loops]
        passes = np.array([np.zeros(len(nodes)), *counters], np.int64).T
        found, values = _Candidate(first.node, nodes, tuple(loops), passes), self.tape.value[nodes]
        if not loops and not np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=True):
            return None
        return None if loops and found.varies_within_a_pass(values) else found

    def held(self) -> Held:
        tape, chosen = self.tape, {key for axis in self.axes for key in self._along(axis)}
        chosen |= set(self._counts())
        sizes = [self.candidates[key].node for key in chosen if self.sizes[self.candidates[key].nodes].any()]
        chosen |= {key for key, each in self.candidates.items() if len(key) == 1 and each.node in sizes}
        found = {key: each for key, each in self.candidates.items() if key in chosen}
        hidden = joined([each.nodes for each in found.values()])
        exposed = tape.ancestors_until(self.terms, joined([hidden, self._kernels()]))
        exposed &= self.is_argument & ~tape.having(DENSITY) & ~tape.mask(hidden)
        for axis in sorted(self.axes):
            self._require_apart(axis, tape.mask(hidden), exposed)
        is_position = exposed & tape.made_by("call", "unknown") & ~tape.having(VARIES) & self.is_counted
        others = joined([each.ids for each in self.data if each.ids.ndim])
        positions = _by_span(tape, is_position & ~tape.descendants(others))
        return Held({key: self._summary(each, hidden) for key, each in found.items()}, positions)

    def _kernels(self) -> Ids:
        """The matrices of joint densities, which may tie the rows together as they like."""
        joint = (block for block in self.tape.blocks if block.op == "call" and block.family)
        return joined(
            [
                operand
                for block in joint
                for operand, shape in zip(block.operands[1:], block.detail.shapes[1:], strict=True)
                if len(shape) == 2
            ]
        )

    def _served(self, nodes: Ids, summaries: Ids) -> int:
        """How many outcomes these nodes meet, apart from those that are only summarised."""
        met = joined([np.flatnonzero(self.tape.descendants(nodes.ravel()) & self.meetings)])
        return int(self.tape.ancestors_until(met, summaries)[self.outcomes].sum()) if met.size else 0

    def _along(self, axis: str) -> Iterator[Key]:
        tape, rows = self.tape, Rows.along(axis, self.program.data, self.data)
        whole, own = reach_of(tape, rows), reach_of(tape, rows, past_summaries=False)
        is_summary = (whole.last >= 0) & (own.last < 0) & ~tape.having(VARIES)
        summaries = joined([np.flatnonzero(is_summary)])
        of_outcomes = tape.descendants(self.outcomes, True)
        is_moved = of_outcomes | tape.descendants(self._leaves(self.changed), True)
        is_shared = self._shared(own.first, own.last, rows.last) & ~of_outcomes & (axis in self.row_axes)
        # Data that act only through their summary are a setting, which the new data are meant to change.
        is_direct = axis in self.row_axes or tape.ancestors_until(self.terms, summaries)[rows.leaves].any()
        is_own_value = self.is_used & (own.last >= 0) & ~tape.having(VARIES) & ~self.is_argument
        is_own_value &= ~tape.made_by("pick", "group") & ~of_outcomes
        for key, each in self.candidates.items():
            nodes = each.nodes
            if not is_moved[nodes].any() or (whole.last[nodes] < 0).all():
                continue
            is_size = self.sizes[nodes].any()
            is_scalar_variable = isinstance(each.node, ast.Declare) and nodes.ndim == 1
            if not is_size and (is_scalar_variable or not self.is_used[nodes].any() or not is_direct):
                continue
            if each.varies_within_a_pass(np.stack([own.first[nodes], own.last[nodes]], -1)):
                continue
            is_wide = 2 * (whole.last[nodes].max() - whole.first[nodes].min()) >= rows.last
            is_pure = is_wide and is_summary[nodes].any()
            if is_size:
                yield from [key] * bool(is_summary[nodes].any() or nodes.ndim == 1)
            elif is_pure and (nodes.ndim > 1 or (own.last[nodes] < 0).all()):
                count = 1 if (whole.width(nodes) == rows.last).all() else len(np.unique(nodes))
                count = min(count, len(np.unique(each.passes, axis=0)) * nodes[0].size)
                # A threshold or an origin may only choose a branch or an index, once it has met each row's value.
                met = tape.descendants(nodes.ravel()) & is_own_value
                is_threshold = len(np.unique(own.last[met])) > count and not of_outcomes[nodes].any()
                yield from [key] * (is_threshold or self._served(nodes, summaries) > count)
            elif nodes.ndim == 1 and is_shared[nodes].all():
                yield key
            elif (
                nodes.ndim == 1 and not of_outcomes[nodes].any() and (2 * own.width(nodes) >= rows.last).all()
            ):
                # The end of a loop over the rows, as for a greatest value.
                yield from [key] * (self._served(nodes, summaries) > 1)

    def _shared(self, first: Ids, last: Ids, end: int) -> Mask:
        """What is made from a few rows and read by most, as `x[1]` in `x - x[1]`, unlike a recursion's first step."""
        tape = self.tape
        operands, readers = tape.edges(into=self.is_used & ~tape.made_by("group", "sum"))
        is_narrow = (last[operands] >= 0) & (2 * (last[operands] - first[operands]) < end)
        is_often = np.bincount(operands, minlength=tape.size)[operands] > max(end // 2, 1)
        operands, readers = operands[is_narrow & is_often], readers[is_narrow & is_often]
        distinct = np.unique(np.array([operands, first[readers], last[readers]]), axis=1)[0]
        return tape.ancestors(np.bincount(distinct, minlength=tape.size) > max(end // 2, 2))

    def _counts(self) -> Iterator[Key]:
        """The number of rows, where it is used as a number."""
        tape = self.tape
        if not self.changed & self.row_axes:
            return
        is_sequence = np.zeros(tape.size, bool)
        for block in tape.blocks:
            is_sequence[block.nodes] = block.op == "unknown" or (
                block.op == "call" and block.detail.length > 1
            )
        is_length = tape.ancestors(
            is_sequence & ~tape.descendants(self._leaves(self.changed - self.row_axes))
        )
        is_plain = self.is_counted & self.is_argument & ~is_length & ~self.sizes
        is_plain &= ~tape.descendants(self._leaves(self.changed - self.row_axes), True)
        is_plain &= ~tape.descendants(self.outcomes, True)
        for key, each in self.candidates.items():
            is_count = isinstance(each.node, ast.Variable | ast.Call) and is_plain[each.nodes].all()
            if is_count and np.isin(tape.origin[each.nodes], self.counts).all():
                yield from [key] * (self._served(each.nodes, joined([])) > 1)

    def _require_apart(self, axis: str, hidden: Mask, exposed: Mask) -> None:
        """Refuses what still makes a row's arguments from the other rows of changed data."""
        tape, names = self.tape, self.changed
        rows = Rows.along(axis, [each for each in self.program.data if each.name in names], self.data)
        if not rows.last:
            return
        reach, sites = reach_of(tape, rows, hidden), defaultdict[Span, list[Ids]](list)
        for nodes, block in tape.within(exposed & tape.made_by(*REDUCTIONS) & (reach.last >= 0)):
            if not is_running_sum(block) and (axis in self.row_axes or block.op == "call"):
                sites[block.site.span].append(nodes)
        if axis in self.row_axes:
            self._require_no_threshold(rows, reach, hidden)
            self._require_no_order(rows, reach, exposed)
        for span, parts in sites.items():
            nodes = joined(parts)
            nodes = nodes[reach.width(nodes) > 0]
            # A moving window has a stretch of its own for each row, and a group's rows share one.
            stretches = np.unique(np.array([reach.first[nodes], reach.last[nodes]]), axis=1).shape[1]
            is_all = (reach.width(nodes) == rows.last).all()
            if nodes.size and (is_all or 2 * stretches <= rows.last) and self._served(nodes, nodes) > 1:
                read = [each.name for each in self.data if np.isin(each.ids, rows.leaves).any()]
                used = tape.ancestors(nodes, True)
                read = [name for name in read if used[self._leaves([name])].any()]
                raise _refusal(span, f"each row's value depends on the other rows of {listed(read)}")

    def _require_no_threshold(self, rows: Rows, reach: Reach, hidden: Mask) -> None:
        """Refuses a summary that is not held, and with which most rows are compared to choose a branch or an index."""
        tape, every = self.tape, np.arange(self.tape.size)
        is_whole = (reach.width(every) == rows.last) & ~tape.having(VARIES)
        own = reach_of(tape, rows, hidden, past_summaries=False)
        is_met = tape.descendants(is_whole & tape.made_by(*REDUCTIONS)) & is_whole & (own.last >= 0)
        is_met &= self.is_used & ~self.is_argument & tape.made_by(*STEPS)
        if len(np.unique(own.last[is_met])) > max(rows.last // 2, 1):
            span = tape.block_of(int(is_met.argmax())).site.span
            raise _refusal(span, "it compares each row with a summary of them all")

    def _require_no_order(self, rows: Rows, reach: Reach, exposed: Mask) -> None:
        """Refuses a call on all the rows that only chooses indexes, as a sort does: a row's place in it is a rank."""
        tape = self.tape
        is_whole = reach.width(np.arange(tape.size)) == rows.last
        for nodes, block in tape.within(
            is_whole & self.is_used & tape.made_by("call") & ~tape.having(VARIES)
        ):
            is_order = (
                block.detail.length > 1 and not is_running_sum(block) and not self.is_argument[nodes].any()
            )
            if is_order and (tape.descendants(nodes, True) & is_whole & exposed).any():
                raise _refusal(block.site.span, "each row's place depends on the other rows")

    def _summary(self, found: _Candidate, hidden: Ids) -> Summary:
        node, used = found.node, self.tape.ancestors(found.nodes.ravel(), True)
        passes, first = np.unique(found.passes, axis=0, return_index=True)
        values = dict(
            zip(map(tuple, passes[:, 1:].tolist()), self.tape.value[found.nodes[first]], strict=True)
        )
        text = node.name if isinstance(node, ast.Declare) else print_expression(node)
        others = np.setdiff1d(hidden[self.tape.has(hidden, DATA | CONTROL)], found.nodes)
        return Summary(text, node.span, bool(used[others].any()), found.loops, values)
