"""Finds the first statement that differs, with one more build.

In the probed program a number in the data chooses what goes into the density: one term, or the sum of what
one statement assigned. So each statement's value and gradient can be compared alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from stanlite.cmdstan.builds import build
from stanlite.cmdstan.executable import Executable
from stanlite.cmdstan.sources import Printed
from stanlite.model import Model
from stanlite.syntax import ast
from stanlite.syntax.spans import NOWHERE, Span
from stanlite.syntax.types import Type
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.names import Namer
from stanlite.typecheck.tildes import expand_tildes
from stanlite.validation.comparisons import Pair
from stanlite.validation.report import Mismatch


def first_mismatch(pair: Pair) -> Mismatch:
    """Statements inside the user's functions count as part of the statement that calls them."""
    probes = _Probes(pair.model._program, keep_constants=not pair.propto)
    printed = Printed(probes.program)
    path = build(printed.text)
    model = Model._of(probes.program, {**pair.model.data, probes.choice: 0})
    for number, span in enumerate([None, *probes.spans]):
        model = model.with_data({**model.data, probes.choice: number})
        executable = Executable(path, printed.json(model.data))
        value, gradient = replace(pair, model=model, executable=executable, propto=True).densities(True)
        for what, comparison in (("value", value), ("gradient", gradient)):
            if comparison.difference <= comparison.tolerance:
                continue
            if span is None:
                return Mismatch(f"the {what} differs even with no term of the model: {comparison.where}")
            problem = f"the first statement that differs from Stan, in its {what}: {comparison.where}"
            return Mismatch(problem, None if span is NOWHERE else span.location)
    return Mismatch("each statement agrees with Stan when it is taken alone")


class _Probes:
    def __init__(self, program: ast.Program, keep_constants: bool) -> None:
        program = expand_tildes(program, normalised=True) if keep_constants else program
        self.choice = Namer(program).fresh("probe")
        self.spans: list[Span] = []
        declared = [stmt for stmt in program.transformed_data if isinstance(stmt, ast.Declare)]
        constants = [
            probe
            for stmt in declared
            for probe in self._probe(stmt, _variable(stmt), stmt.declared.unsized, True)
        ]
        self.program = check_program(
            replace(
                program,
                data=(*program.data, ast.Declare(self.choice, ast.SizedType("int"))),
                transformed_parameters=self._each(program.transformed_parameters, in_model=False),
                model=(*constants, *self._each(program.model, in_model=True)),
                generated_quantities=(),
            )
        )

    def _when_chosen(self, stmt: ast.Stmt, span: Span) -> ast.Stmt:
        self.spans.append(span)
        chosen = ast.Binary("==", ast.Variable(self.choice), ast.IntLiteral(len(self.spans)))
        return ast.If(chosen, stmt, span=span)

    def _probe(self, stmt: ast.Stmt, place: ast.Expr, type: Type, in_model: bool) -> Iterator[ast.Stmt]:
        if not type.members and not type.is_complex:
            # Transformed parameters may add only to the Jacobian.
            term = ast.TargetAdd(place, role=ast.Role.PRIOR) if in_model else ast.JacobianAdd(place)
            yield self._when_chosen(term, stmt.span)

    def _each(self, body: Sequence[ast.Stmt], in_model: bool) -> tuple[ast.Stmt, ...]:
        return tuple(probed for stmt in body for probed in self._probed(stmt, in_model))

    def _probed(self, stmt: ast.Stmt, in_model: bool) -> Iterator[ast.Stmt]:
        def inner(body: ast.Stmt) -> ast.Stmt:
            return ast.Block(self._each([body], in_model))

        match stmt:
            case ast.Tilde() | ast.TargetAdd() | ast.JacobianAdd():
                yield self._when_chosen(stmt, stmt.span)
            case ast.CallStatement(call) if call.name.endswith(("_lp", "_jacobian")):
                yield self._when_chosen(stmt, stmt.span)
            case ast.Declare(declared=declared, value=value) if value is not None:
                yield from (stmt, *self._probe(stmt, _variable(stmt), declared.unsized, in_model))
            case ast.Assign(place) if not isinstance(place, ast.TupleLiteral):
                yield from (stmt, *self._probe(stmt, place, place.type, in_model))
            case ast.Block(body):
                yield replace(stmt, body=self._each(body, in_model))
            case ast.If(_, then, otherwise):
                yield replace(stmt, then=inner(then), otherwise=otherwise and inner(otherwise))
            case ast.For() | ast.ForEach() | ast.While():
                yield replace(stmt, body=inner(stmt.body))
            case _:
                yield stmt


def _variable(declaration: ast.Declare) -> ast.Variable:
    return ast.Variable(declaration.name)
