"""The program of a hypothesis: some elements are tied to formulas, and others lie between new bounds.

A parameter that changes is put together again in the transformed parameters, under its own name. Which of its elements
are tied to numbers is data, so one program serves every subset of them.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stanlite.rewrite.flattening import Flattening, flat_values
from stanlite.rewrite.partial_densities import marginal, masked, of_none
from stanlite.structure.formulas import ARITHMETIC, Applied, Element, Formula
from stanlite.structure.graph import FactorGraph
from stanlite.structure.own_priors import MARGINALS, Removal, with_uses
from stanlite.structure.tape.nodes import joined
from stanlite.structure.tape.probes import Variable
from stanlite.syntax import ast
from stanlite.syntax.densities import Written, arguments_of, family_of, with_densities
from stanlite.syntax.types import VECTOR
from stanlite.syntax.walk import variable_names
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.names import Namer, substituted, template, unconstrained_type

_COUNT = ast.SizedType("int", lower=ast.IntLiteral(0))


@dataclass(frozen=True, slots=True)
class Constraints:
    """By the elements' places in the graph. Each of `walls` is a pair, of which the first must be the greater."""

    ties: Mapping[int, Formula]
    bounds: Mapping[int, tuple[Formula, Formula]]
    walls: Sequence[tuple[Formula | ast.Expr, Formula | ast.Expr]]
    removal: Removal


@dataclass(frozen=True, slots=True)
class _Layout:
    """One parameter that changes. `places` are its elements', in the order of Stan's coordinates."""

    places: Any
    is_detached: bool
    names: dict[str, str]  # Of its data, by what they hold.

    def data(self, ties: Mapping[int, Formula], bounded: Collection[int]) -> dict[str, Any]:
        is_tied = np.isin(self.places, list(ties))
        is_free = ~np.isin(self.places, list(bounded)) & (self.is_detached | ~is_tied)
        values = {
            "size": len(is_free),
            "n_free": int(is_free.sum()),
            "free_at": np.flatnonzero(is_free) + 1,
            "order": np.where(is_free, np.cumsum(is_free), is_free.sum() + 1 + np.arange(len(is_free))),
            "value": np.array(
                [x if isinstance(x := ties.get(place), float) else 0.0 for place in self.places.tolist()]
            ),
            "n_kept": int((~is_tied).sum()),
            "kept_at": np.flatnonzero(~is_tied) + 1,
            "kept": 1.0 - is_tied,
        }
        return {name: values[what] for what, name in self.names.items()}


@dataclass(frozen=True, slots=True)
class Constrained:
    """`program` is typed, and `data` are to be added to the model's own."""

    program: ast.Program
    data: dict[str, Any]
    layouts: Sequence[_Layout]
    free_places: dict[str, Any]  # For each vector of free elements, the places of all that it may hold.

    def data_for(self, numbers: Mapping[int, Formula]) -> dict[str, Any]:
        """With only these of the ties, where all were to numbers and no density was dropped."""
        return self.data | {k: x for layout in self.layouts for k, x in layout.data(numbers, ()).items()}


def constrain(graph: FactorGraph, constraints: Constraints, serves_subsets: bool = False) -> Constrained:
    return _Writer(graph, constraints, serves_subsets).write()


class _Writer:
    def __init__(self, graph: FactorGraph, constraints: Constraints, serves_subsets: bool) -> None:
        self.graph, self.program, self.constraints, self.serves_subsets = (
            graph,
            graph.program,
            constraints,
            serves_subsets,
        )
        self.namer = Namer(graph.program)
        self.flattening = Flattening(self.namer)
        self.declared: list[ast.Declare] = []
        self.data: dict[str, Any] = {}
        self.layouts: dict[str, _Layout] = {}
        self.functions: list[ast.Function] = []
        self.declarations = {each.name: each for each in graph.program.parameters}
        self.firsts = np.cumsum([0, *(each.ids.size for each in graph.parameters)])
        self.changed = graph.tape.descendants(graph.elements[[*constraints.ties, *constraints.bounds]])
        self.scalars = {
            place: self.namer.fresh(
                "_".join(
                    map(str, (self.graph.element_at(place)[0], *self.graph.element_at(place)[1], "bounded"))
                )
            )
            for place in constraints.bounds
        }
        self.in_parameters: dict[str, ast.Expr] = {}  # How the parameters block can read each that changes.
        self.free_places: dict[str, Any] = {}

    def write(self) -> Constrained:
        program, constraints = self.program, self.constraints
        parameters, rebuilt = list[ast.Declare](), list[ast.Stmt]()
        variables = {
            each.name: (each, first) for each, first in zip(self.graph.parameters, self.firsts, strict=False)
        }
        for parameter in program.parameters:
            variable, first = variables.get(parameter.name, (None, 0))
            parameter = replace(parameter, declared=self.readable(parameter.declared, variable))
            if variable is None or not self.changed[variable.ids].any():
                parameters.append(parameter)
                continue
            places = flat_values(
                first + np.arange(variable.ids.size).reshape(variable.ids.shape), parameter.declared.unsized
            )
            layout = self.layouts[parameter.name] = _Layout(
                places, parameter.name in constraints.removal.detached, {}
            )
            copy = self.namer.fresh(f"{parameter.name}_prior") if layout.is_detached else parameter.name
            parameters += self.free_part(parameter, layout, copy)
            rebuilt += self.put_together(parameter, layout, copy, parameters)
            program = with_uses(
                program,
                parameter.name,
                dict.fromkeys(constraints.removal.detached.get(parameter.name, ()), copy),
            )
        for place, ends in constraints.bounds.items():
            lower, upper = (
                None if end in (-math.inf, math.inf) else self.expression(end, True) for end in ends
            )
            parameters.append(
                ast.Declare(
                    self.scalars[place],
                    ast.SizedType("real", lower=lower, upper=upper),
                    span=self.declarations[self.graph.element_at(place)[0]].span,
                )
            )
        changes: dict[Any, Any] = dict.fromkeys(constraints.removal.dropped, of_none)
        changes |= {span: partial(self.of_kept, name) for span, name in constraints.removal.masked.items()}
        program = with_densities(program, changes)
        rebuilt += self.tying()
        model = (*map(self.wall, constraints.walls), *program.model)
        for layout in self.layouts.values():
            self.data |= layout.data(constraints.ties, constraints.bounds)
        program = replace(
            program,
            functions=(*program.functions, *self.flattening.functions, *self.functions),
            data=(*program.data, *self.declared),
            parameters=tuple(parameters),
            transformed_parameters=(*rebuilt, *program.transformed_parameters),
            model=model,
        )
        return Constrained(check_program(program), self.data, list(self.layouts.values()), self.free_places)

    def readable(self, declared: ast.SizedType, variable: Variable | None) -> ast.SizedType:
        """An offset or a multiplier only chooses coordinates, so it goes if it would change."""
        shifts = (variable.offset, variable.multiplier) if variable else ()
        if self.changed[joined([each for each in shifts if each is not None])].any():
            declared = replace(declared, offset=None, multiplier=None)
        return substituted(declared, self.in_parameters)

    def datum(self, name: str, what: str) -> ast.Variable:
        """One of a layout's, which is declared when it is first used."""
        layout = self.layouts[name]
        if what not in layout.names:
            if what in ("size", "n_free", "n_kept"):
                declared = _COUNT
            else:
                length = self.datum(name, {"free_at": "n_free", "kept_at": "n_kept"}.get(what, "size"))
                is_int = what in ("free_at", "kept_at", "order")
                declared = (
                    ast.SizedType("int", (), (length,)) if is_int else ast.SizedType("vector", (length,))
                )
            layout.names[what] = self.namer.fresh(f"{name}_{what}")
            self.declared.append(ast.Declare(layout.names[what], declared))
        return ast.Variable(layout.names[what])

    def shaped(self, flat: ast.Expr, declared: ast.SizedType) -> ast.Expr:
        if not declared.shape:
            return ast.Indexed(flat, (ast.IntLiteral(1),))
        return self.flattening.shaped(flat, declared.unsized, declared.shape)

    def flat(self, value: ast.Expr, declared: ast.SizedType) -> ast.Expr:
        if not declared.shape:
            return template("[value]'", value=value)
        return self.flattening.flat(value, declared.unsized, declared.shape)

    def free_part(self, parameter: ast.Declare, layout: _Layout, copy: str) -> list[ast.Declare]:
        """What stays in the parameters block."""
        name, declared, constraints = parameter.name, parameter.declared, self.constraints
        places = set(layout.places.tolist())
        hidden = places & {*constraints.bounds, *(() if layout.is_detached else constraints.ties)}
        if not hidden:
            self.in_parameters[name] = ast.Variable(copy)
            return [replace(parameter, name=copy)]
        if hidden == places and not self.serves_subsets:
            self.in_parameters[name] = self.shaped(self.datum(name, "value"), declared)
            return []
        limits = {key: getattr(declared, key) for key in ("lower", "upper", "offset", "multiplier")}
        for key, limit in limits.items():
            if (
                getattr(getattr(self.declarations[name].declared, key), "type", VECTOR).rank
                and limit is not None
            ):
                limits[key] = ast.Indexed(self.flat(limit, declared), (self.datum(name, "free_at"),))
        free = ast.Declare(
            self.namer.fresh(f"{name}_free"),
            ast.SizedType("vector", (self.datum(name, "n_free"),), **limits),
            span=parameter.span,
        )
        merged = template(
            "append_row(free, value)[order]",
            free=free.name,
            value=self.datum(name, "value"),
            order=self.datum(name, "order"),
        )
        self.in_parameters[name] = self.shaped(merged, declared)
        self.free_places[free.name] = layout.places
        return [free]

    def put_together(
        self, parameter: ast.Declare, layout: _Layout, copy: str, parameters: list[ast.Declare]
    ) -> list[ast.Stmt]:
        name, declared, found = parameter.name, parameter.declared, list[ast.Stmt]()
        # A structured type checks the numbers that it is given.
        local = declared if declared.is_structured else unconstrained_type(declared)
        if not any(each.name == copy for each in parameters):
            found.append(ast.Declare(copy, local, self.in_parameters[name], span=parameter.span))
        for place in self.scalars.keys() & set(layout.places.tolist()):
            found.append(
                ast.Assign(
                    _indexed(ast.Variable(copy), self.graph.element_at(place)[1]),
                    ast.Variable(self.scalars[place]),
                )
            )
        if layout.is_detached:
            parts = {what: self.datum(name, what) for what in ("kept", "value")}
            value = template("drawn .* kept + value", drawn=self.flat(ast.Variable(copy), declared), **parts)
            found.append(ast.Declare(name, local, self.shaped(value, declared), span=parameter.span))
        return found

    def expression(
        self, formula: Formula, is_in_parameters: bool = False, numbers: list[Any] | None = None
    ) -> ast.Expr:
        """With `numbers`, each number and index goes there, and a variable such as `0` stands in its place."""

        def literal(number: float) -> ast.Expr:
            if numbers is not None:
                numbers.append(number)
                return ast.Variable(str(len(numbers) - 1))
            return _literal(number)

        if isinstance(formula, Element):
            name, indexes = self.graph.element_at(formula.place)
            if is_in_parameters and formula.place in self.scalars:
                return ast.Variable(self.scalars[formula.place])
            base = (
                self.in_parameters.get(name, ast.Variable(name)) if is_in_parameters else ast.Variable(name)
            )
            return ast.Indexed(base, tuple(map(literal, indexes))) if indexes else base
        if not isinstance(formula, Applied):
            return literal(formula)
        args = tuple(self.expression(arg, is_in_parameters, numbers) for arg in formula.args)
        if formula.op in ARITHMETIC:
            return ast.Binary(ARITHMETIC[formula.op], *args)
        return ast.Unary("-", *args) if formula.op == "minus" else ast.Call(formula.op, args)

    def tying(self) -> list[ast.Stmt]:
        """The ties that are not to numbers. Those of one form make a loop, so a thousand cost no more to compile."""
        forms: dict[ast.Stmt, list[list[Any]]] = {}
        for place, formula in self.constraints.ties.items():
            if not isinstance(formula, float):
                numbers: list[Any] = []
                left, right = (self.expression(side, numbers=numbers) for side in (Element(place), formula))
                forms.setdefault(ast.Assign(left, right), []).append(numbers)
        found: list[ast.Stmt] = []
        for form, table in forms.items():
            index, length = self.namer.fresh("tied"), ast.IntLiteral(len(table))
            columns = {}
            for number, column in enumerate(zip(*table, strict=True)):
                columns[str(number)] = _literal(column[0])
                if len(set(column)) > 1:
                    name = self.namer.fresh("tie")
                    self.declared.append(
                        ast.Declare(
                            name,
                            ast.SizedType("int" if isinstance(column[0], int) else "real", (), (length,)),
                        )
                    )
                    self.data[name], columns[str(number)] = (
                        np.array(column),
                        template("name[k]", name=name, k=index),
                    )
            body = substituted(form, columns)
            found.append(
                ast.For(index, ast.IntLiteral(1), length, body) if index in variable_names(body) else body
            )
        return found

    def wall(self, sides: tuple[Formula | ast.Expr, Formula | ast.Expr]) -> ast.Stmt:
        larger, smaller = (side if isinstance(side, ast.Node) else self.expression(side) for side in sides)
        beyond = ast.TargetAdd(ast.Call("negative_infinity", ()), role=ast.Role.PRIOR)
        return ast.If(ast.Unary("!", ast.Binary(">", larger, smaller)), beyond)

    def of_kept(self, name: str, written: Written) -> ast.Node:
        """The density of those elements of the variable that are not tied."""
        if family_of(written) in MARGINALS:
            return marginal(written, self.datum(name, "kept_at"), self.datum(name, "n_kept"))
        kept = self.shaped(self.datum(name, "kept"), self.declarations[name].declared)
        found, function = masked(
            written, substituted(arguments_of(written)[0], {name: kept}), name, self.namer
        )
        self.functions.append(function)
        return found


def _literal(number: float) -> ast.Expr:
    size = ast.IntLiteral(abs(number)) if isinstance(number, int) else ast.RealLiteral(abs(number))
    return ast.Unary("-", size) if number < 0 else size


def _indexed(base: ast.Expr, indexes: Sequence[int]) -> ast.Expr:
    return ast.Indexed(base, tuple(map(ast.IntLiteral, indexes))) if indexes else base
