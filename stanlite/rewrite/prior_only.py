"""Writes the part of the prior that has no closed form as a program, whose integral an estimator can find."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import isqrt, prod
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.structure.graph import FactorGraph
from stanlite.structure.prior_mass import Remainder
from stanlite.structure.tape.nodes import VARIES, Block, Ids, joined
from stanlite.structure.tape.printing import call_text, scalar_text
from stanlite.structure.tape.probes import Variable
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_program
from stanlite.syntax.printer import print_expression
from stanlite.syntax.types import FUNCTION, Type
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.names import Namer

_MOST_STATEMENTS = 400


@dataclass(frozen=True, slots=True)
class PriorOnly:
    """`parts` has, for each of its parameters, which flat elements of the model's own it holds.

    The transformed parameter `nodes` has the remainder's elements at the positions `elements`, from 0.
    """

    program: ast.Program
    data: dict[str, Any]
    parts: dict[str, Any]
    nodes: str
    elements: Any

    def inits(self, values: object) -> object:
        """Initial values of the model, for this program."""
        if not isinstance(values, Mapping):
            return values
        return {name: np.ravel(values[name])[part] for name, part in self.parts.items() if name in values}


def prior_only(graph: FactorGraph, remainder: Remainder) -> PriorOnly:
    """The tape itself, with a statement for each block. Raises `UnsupportedError` if that cannot be written."""
    return _Writer(graph, remainder).write()


class _Writer:
    """Every node has a slot in one vector."""

    def __init__(self, graph: FactorGraph, remainder: Remainder) -> None:
        self.graph, self.tape, self.remainder = graph, graph.tape, remainder
        self.namer = Namer(graph.program)
        self.v, self.k, self.result = map(self.namer.fresh, ("node", "k", "result"))
        self.data: dict[str, Any] = {}
        self.declared: list[str] = []
        self.parameters: list[str] = []
        self.body: list[str] = []
        self.parts: dict[str, Any] = {}
        self.slots = np.zeros(self.tape.size, np.int64)

    def datum(self, values: Any) -> str:
        values, name = np.ravel(values), self.namer.fresh("given")
        self.declared.append(
            f"vector[{values.size}] {name};" if values.dtype == float else f"array[{values.size}] int {name};"
        )
        self.data[name] = values
        return name

    def nodes(self, nodes: Ids) -> str:
        """As a vector."""
        return f"{self.v}[{self.datum(self.slots[self.tape.origin[nodes]])}]"

    def each(self, nodes: Ids, is_int: bool = False) -> str:
        """In a loop over `k`."""
        if self.tape.has(nodes, VARIES).any():
            return f"{self.v}[{self.datum(self.slots[self.tape.origin[nodes]])}[{self.k}]]"
        return f"{self.datum(self.tape.value[nodes].astype(int if is_int else float))}[{self.k}]"

    def write(self) -> PriorOnly:
        tape, remainder = self.tape, self.remainder
        elements = self.graph.elements[remainder.places]
        wanted = tape.ancestors(joined([remainder.nodes, remainder.lower, remainder.upper, elements]))
        everything = np.arange(tape.size)
        varies = wanted & tape.has(everything, VARIES)
        operands, readers = tape.edges()
        is_read = tape.mask(
            tape.origin[
                joined(
                    [
                        operands[varies[readers] | wanted[readers] & tape.is_op(readers, "group")],
                        remainder.nodes,
                        remainder.lower,
                        remainder.upper,
                    ]
                )
            ]
        )
        fixed = np.flatnonzero(is_read & ~tape.has(everything, VARIES))
        made = varies & (tape.origin[: tape.size] == everything) & ~tape.is_op(everything, "group")
        self.slots[np.append(fixed, np.flatnonzero(made))] = 1 + np.arange(len(fixed) + made.sum())
        self.body += [
            f"vector[{len(fixed) + made.sum()}] {self.v};",
            f"{self.v}[1:{len(fixed)}] = {self.datum(tape.value[fixed])};",
        ]
        for own, block in sorted(tape.within(made), key=lambda part: self.turn(*part)):
            if (
                len(self.body) > _MOST_STATEMENTS
                or block.op in ("unknown", "choose")
                or (block.op == "parameter" and not np.isin(own, elements).all())
            ):
                raise UnsupportedError(
                    "its terms cannot be cut free of the rest of the program", block.site.span.location
                )
            self.body += self.parameter(own) if block.op == "parameter" else self.statements(own, block)
        total = f"dot_product({self.datum(remainder.weights)}, {self.nodes(remainder.nodes)})"
        functions = str(ast.Program(self.graph.program.functions))
        text = f"""{functions} data {{ {" ".join(self.declared)} }} parameters {{ {" ".join(self.parameters)} }}
            transformed parameters {{ {" ".join(self.body)} }} model {{ target += {total}; // @prior
            }}"""
        program = check_program(parse_program(text, filename="<the prior>"))
        return PriorOnly(program, self.data, self.parts, self.v, self.slots[elements] - 1)

    def turn(self, own: Ids, block: Block) -> float:
        """A parameter comes after its bounds, which the tape makes later."""
        at = np.isin(self.graph.elements[self.remainder.places], own[: len(own) * (block.op == "parameter")])
        ends = joined([self.remainder.lower[at], self.remainder.upper[at]])
        return float(max(own[0], ends[self.tape.has(ends, VARIES)].max(initial=0) + 0.5))

    def parameter(self, own: Ids) -> list[str]:
        variable = next(each for each in self.graph.parameters if own[0] in each.ids)
        name = self.namer.fresh(variable.name.replace(".", "_")) if "." in variable.name else variable.name
        if variable.rank:
            units = variable.units[np.isin(variable.units[:, 0], own)]
            sizes = (
                units.shape[1:]
                if variable.keyword.endswith("stochastic_matrix")
                else variable.ids.shape[-variable.rank :]
            )
            self.parts[name] = (units - variable.ids.flat[0]).reshape(-1, *sizes)
            return self.structured(variable, name, units)
        at = np.searchsorted(self.graph.elements[self.remainder.places], own)
        ends, place = (
            (self.remainder.lower[at], self.remainder.upper[at]),
            f"{self.v}[{self.slots[own[0]]}:{self.slots[own[-1]]}]",
        )
        if self.tape.has(joined(ends), VARIES).any():
            self.parameters.append(f"vector[{len(own)}] {name};")
            return [
                f"{place} = lower_upper_bound_jacobian({name}, {self.nodes(ends[0])}, {self.nodes(ends[1])});"
            ]
        bounds = [
            f"{side}={self.datum(self.tape.value[end])}"
            for side, end in zip(("lower", "upper"), ends, strict=True)
            if np.isfinite(self.tape.value[end]).any()
        ]
        self.parameters.append(f"vector{f'<{chr(44).join(bounds)}>' if bounds else ''}[{len(own)}] {name};")
        self.parts[name] = own - variable.ids.flat[0]
        return [f"{place} = {name};"]

    def structured(self, variable: Variable, name: str, units: Ids) -> list[str]:
        keyword, sizes = variable.keyword, variable.ids.shape[-variable.rank :]
        if keyword.endswith("stochastic_matrix"):
            keyword, sizes = "simplex", units.shape[1:]
        elif keyword in ("corr_matrix", "cov_matrix", "cholesky_factor_corr"):
            sizes = (isqrt(units.shape[1]),)
        self.parameters.append(f"array[{len(units)}] {keyword}[{', '.join(map(str, sizes))}] {name};")
        places = self.segment(self.datum(self.slots[units]), units.shape[1])
        return [f"for ({self.k} in 1:{len(units)}) {self.v}[{places}] = to_vector({name}[{self.k}]');"]

    def segment(self, name: str, length: int) -> str:
        return f"{name}[({self.k} - 1) * {length} + 1 : {self.k} * {length}]"

    def group(self, groups: Ids, length: int) -> str:
        members = self.slots[self.tape.origin[self.tape.members(groups, length)]]
        return f"{self.v}[{self.segment(self.datum(members), length)}]"

    def statements(self, own: Ids, block: Block) -> Iterator[str]:
        if block.op == "call":
            yield from self.calls(own, block)
            return
        if block.offsets is not None:
            members, cuts = (
                self.datum(self.slots[self.tape.origin[block.operands[0]]]),
                self.datum(block.offsets),
            )
            value = f"sum({self.v}[{members}[{cuts}[{self.k}] + 1 : {cuts}[{self.k} + 1]]])"
        elif block.op == "dot":
            value = f"dot_product({', '.join(self.group(each, block.detail) for each in block.operands)})"
        elif block.op == "reduce":
            value = f"{block.detail[1]}({self.group(block.operands[0], block.detail[0])})"
        else:
            value = scalar_text(self.tape, block, self.each)
        yield f"for ({self.k} in 1:{len(own)}) {self.v}[{self.slots[own[0]] - 1} + {self.k}] = {value};"

    def calls(self, own: Ids, block: Block) -> Iterator[str]:
        compiled, columns = block.detail, np.array(block.operands).T
        call, (shape, *more) = compiled.call, compiled.results
        if (
            more
            or len(shape) > 2
            or call.type.dims > 1
            or any(arg.type.members or arg.type.is_complex for arg in call.args)
        ):
            raise UnsupportedError(
                f"`{call.name}` cannot be cut free of the rest of the program", block.site.span.location
            )
        assert block.positions is not None
        for rows in np.split(np.arange(len(own)), np.flatnonzero((columns[1:] != columns[:-1]).any(1)) + 1):
            given = iter(zip(columns[rows[0]], compiled.shapes, strict=True))
            args = [
                print_expression(arg) if arg.type == FUNCTION else self.argument(arg.type, *next(given))
                for arg in call.args
            ]
            value = call_text(call.name, args)
            if len(shape) == 2:  # By row, as the tape has it.
                turn = "'" if call.type.kind == "vector" else ""
                lines = ", ".join(f"({value})[{row + 1}]{turn}" for row in range(shape[0]))
                value = f"[{lines}]'" if call.type.dims else f"({value})'"
            value = f"to_vector({value})[{self.datum(block.positions[rows] + 1)}]" if shape else f"[{value}]'"
            yield f"{self.v}[{self.slots[own[rows[0]]]}:{self.slots[own[rows[-1]]]}] = {value};"

    def argument(self, type_: Type, node: int, shape: Sequence[int]) -> str:
        nodes = self.tape.members(np.array([node]), prod(shape)).reshape(shape) if shape else np.array(node)
        return self.container(type_, nodes)

    def container(self, type_: Type, nodes: Ids) -> str:
        if type_.dims > (not type_.matrix_rank):
            return f"{{{', '.join(self.container(type_.array(-1), each) for each in nodes)}}}"
        if self.tape.has(nodes, VARIES).any():
            flat = self.nodes(nodes.T.ravel())
        else:
            flat = self.datum(self.tape.value[nodes.T].astype(int if type_.is_int else float))
        if not type_.rank:
            return f"{flat}[1]"
        if type_.dims:
            return flat if type_.is_int else f"to_array_1d({flat})"
        return {"vector": flat, "row_vector": f"{flat}'"}.get(
            type_.kind
        ) or f"to_matrix({flat}, {len(nodes)}, {nodes.shape[1]})"
