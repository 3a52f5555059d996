"""The other terms that the field reaches. Those of one shape are one Stan function of their linear predictors."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from stanlite.library.entries import Multivariate
from stanlite.structure.field.affine import Affine, NoFormError, Sums, sums_of, together
from stanlite.structure.tape.nodes import ONE, Block, Ids
from stanlite.structure.tape.printing import call_text, scalar_text
from stanlite.syntax.types import Type

_MOST_SHAPES, _MOST_PREDICTORS, _MOST_STEPS = 24, 8, 250


class Shape(NamedTuple):
    """The text of a `SiteFunction`, with its arguments as nodes that are yet to be written out."""

    source: str
    kinds: tuple[str, ...]
    count: int  # type: ignore[assignment]
    is_merged: bool
    data: Any
    predictors: Sums
    coefficients: Sums
    shared: Sums


class _MixedError(Exception):
    """The terms differ in shape, as these keys do."""


def shapes_of(affine: Affine, terms: Sums, data_apart: bool) -> list[Shape]:
    """Terms with the same predictors make one site, or with `data_apart` two: a prior and a likelihood."""
    pending, alike = [terms] if len(terms.rows) else [], dict[object, list[Sums]]()
    for _ in range(3 * _MOST_SHAPES):
        if not pending:
            break
        own = pending.pop()
        try:
            read = _Writer(affine, [own]).arguments
        except _MixedError as error:
            if len(keys := np.unique(error.args[0])) > _MOST_SHAPES:
                raise NoFormError("its terms are of too many shapes") from None
            pending += [own.where(error.args[0] == key) for key in keys]
        else:
            predictors = frozenset(each.nodes.tobytes() for each in read["predictor"].values())
            alike.setdefault((predictors, data_apart and bool(read["data"])), []).append(own)
    if pending or len(alike) > _MOST_SHAPES:
        raise NoFormError("its terms are of too many shapes")
    return [_Writer(affine, parts).shape() for parts in alike.values()]


class _Writer:
    """Follows all the terms of each part at once, so each step is an array with a node for each site."""

    def __init__(self, affine: Affine, parts: Sequence[Sums]) -> None:
        self._affine, self._expressions, self._count = affine, affine.expressions, len(parts[0].rows)
        self.arguments: dict[str, dict[str, Any]] = {
            kind: {} for kind in ("predictor", "coefficient", "shared", "data")
        }
        self._known: dict[tuple[bytes, bool], str] = {}
        self._lines: list[str] = []
        self._depth, self._is_merged = 0, len(parts) > 1
        self._result = " + ".join(self._weighted(part) for part in parts)
        if len(self.arguments["predictor"]) > _MOST_PREDICTORS:
            raise NoFormError("one of its terms reads too many linear predictors")

    def shape(self) -> Shape:
        arguments, count = self.arguments, self._count
        listed = ", ".join(name for named in arguments.values() for name in named)
        source = "\n".join([f"real site__({listed}) {{", *self._lines, f"  return {self._result};", "}"])
        kinds = tuple(kind for kind, named in arguments.items() for _ in named)
        sums = (
            together(
                [
                    own._replace(rows=own.rows + k * len(own.rows))
                    for k, own in enumerate(arguments[kind].values())
                ]
            )
            for kind in ("predictor", "coefficient", "shared")
        )
        data = np.array(list(arguments["data"].values()), float).reshape(-1, count)
        return Shape(source, kinds, count, self._is_merged, data, *sums)

    def _weighted(self, terms: Sums) -> str:
        factors = [self._text(terms.nodes, is_term=True)]
        if (terms.slopes != 1).any():
            factors.append(self._datum(terms.slopes, False))
        if (terms.factors != ONE).any():
            factors.append(self._unmoved(sums_of(np.arange(self._count), ONE, 1.0, terms.factors)))
        return " * ".join(factors)

    def _argument(self, kind: str, value: Any, type_: str = "real") -> str:
        name = f"a{sum(map(len, self.arguments.values()))}"
        self.arguments[kind][f"{type_} {name}"] = value
        return name

    def _datum(self, values: Any, is_int: bool) -> str:
        first = float(values[0])
        if not (np.isfinite(first) and (values == first).all()):
            return self._argument("data", values, "int" if is_int else "real")
        return f"({int(first) if is_int else first!r})"

    def _unmoved(self, sums: Sums) -> str:
        is_shared = all((each == each[0]).all() for each in (sums.nodes, sums.factors))
        return (
            self._argument("shared", sums.where(slice(1)))
            if is_shared
            else self._argument("coefficient", sums)
        )

    def _text(self, nodes: Ids, is_int: bool = False, is_term: bool = False) -> str:
        """A name or a literal. A term may drop its constants, so nothing else may use it."""
        key = nodes.tobytes(), is_int
        if is_term or key not in self._known:
            found = self._new_text(nodes, is_int, is_term)
            if is_term:
                return found
            self._known[key] = found
        return self._known[key]

    def _new_text(self, nodes: Ids, is_int: bool, is_term: bool) -> str:
        affine, expressions, own = self._affine, self._expressions, sums_of(np.arange(len(nodes)), nodes)
        if not expressions.varies[nodes].any():
            return self._datum(expressions.value[nodes], is_int)
        if is_int or (depth := self._depth) + len(self._known) > _MOST_STEPS or depth > _MOST_STEPS // 5:
            raise NoFormError("one of its terms is too long, or has an integer that parameters choose")
        if not (curved := affine.curved[nodes]).any():
            return self._argument("predictor", own) if affine.moves[nodes].any() else self._unmoved(own)
        _require_equal(
            np.where(curved, expressions.kind[nodes].astype(np.int64) << 32 | expressions.counts(nodes), -1)
        )
        self._depth += 1
        text = self._operation(expressions.examples[expressions.kind[nodes[0]]], nodes, is_term)
        self._depth -= 1
        self._lines.append(f"  real v{len(self._lines)} = {text};")
        return f"v{len(self._lines) - 1}"

    def _members(self, nodes: Ids) -> list[Ids]:
        counts = self._expressions.counts(nodes)
        _require_equal(counts)
        if counts[0] > _MOST_STEPS:
            raise NoFormError("one of its terms reads a long container")
        return [self._expressions.operand(nodes, k) for k in range(counts[0])]

    def _operation(self, block: Block, nodes: Ids, is_term: bool) -> str:
        operands = self._members(nodes)
        if block.op == "sum":
            return " + ".join(map(self._text, operands))
        if block.op == "dot":
            pairs = zip(*map(self._members, operands), strict=True)
            return " + ".join(f"{self._text(left)} * {self._text(right)}" for left, right in pairs)
        if block.op == "reduce":
            members = [self._text(each) for each in self._members(operands[0])]
            is_pair = len(members) == 2 and block.detail[1] == "log_sum_exp"
            return f"{block.detail[1]}({', '.join(members) if is_pair else '{' + ', '.join(members) + '}'})"
        if block.op in ("choose", "unknown", "marginal"):
            raise NoFormError("one of its terms cannot be followed")
        if block.op == "call":
            text = self._call(block, nodes, operands)
        else:
            text = scalar_text(self._expressions.tape, replace(block, operands=tuple(operands)), self._text)
        name = block.family.name if block.family and is_term else ""
        if name and text.startswith((f"{name}_lpdf(", f"{name}_lpmf(")):
            return text.replace(f"{name}_lp", f"{name}_lup", 1)
        return text

    def _call(self, block: Block, nodes: Ids, operands: list[Ids]) -> str:
        compiled = block.detail
        call, types = compiled.call, [arg.type for arg in compiled.call.args]
        if compiled.iterates or any(each.members or each.is_complex for each in (*types, call.type)):
            raise NoFormError(f"it passes through `{call.name}`")
        arguments = [
            self._container(type_, self._members(operand) if shape else [operand], shape)
            for type_, operand, shape in zip(types, operands, compiled.shapes, strict=True)
        ]
        text = call_text(call.name, arguments)
        if isinstance(block.family, Multivariate) or not (shape := compiled.results[0]):
            return text
        _require_equal(positions := self._expressions.positions(nodes))
        return f"{text}[{', '.join(str(k + 1) for k in np.unravel_index(positions[0], shape))}]"

    def _container(self, type_: Type, members: list[Ids], shape: Sequence[int]) -> str:
        if not shape:
            return self._text(members[0], type_.is_int)
        if not members:
            raise NoFormError("one of its terms reads an empty container")
        size = prod(shape[1:])
        inner = type_.array(-1) if type_.dims else type_
        listed = ", ".join(
            self._container(inner, members[k : k + size], shape[1:]) for k in range(0, len(members), size)
        )
        return f"{{{listed}}}" if type_.dims else f"[{listed}]" + "'" * (type_.kind == "vector")


def _require_equal(keys: Any) -> None:
    if (keys != keys[0]).any():
        raise _MixedError(keys)
