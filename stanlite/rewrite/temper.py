"""The power posterior as a program: each likelihood term times a temperature, which is data."""

from dataclasses import dataclass, replace
from typing import Any

from stanlite.errors import UnsupportedError
from stanlite.syntax import ast
from stanlite.syntax.effects import has_effects
from stanlite.syntax.spans import place_of
from stanlite.syntax.types import REAL, Type
from stanlite.syntax.walk import map_children, walk
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.names import Namer
from stanlite.typecheck.tildes import expand_tildes_in


@dataclass(frozen=True, slots=True)
class Tempered:
    program: ast.Program
    temperature: str  # The name of the new data variable.


def temper(program: ast.Program) -> Tempered:
    """Its terms have their roles. The likelihood keeps its constants, which now depend on the temperature."""
    program = _with_full_likelihood(program)
    namer = Namer(program)
    name = namer.fresh("temperature")
    temperature = ast.Variable(name)

    def scaled(term: ast.TargetAdd, value: ast.Expr, type_: Type) -> ast.Stmt:
        if type_.dims > (type_.kind in ("int", "real")):  # `sum` does not take it.
            part = namer.fresh("part")
            inner = scaled(term, ast.Variable(part), replace(type_, dims=type_.dims - 1))
            return ast.ForEach(part, value, inner, span=term.span)
        total = ast.Call("sum", (value,), span=term.span) if type_.rank else value
        return replace(term, value=ast.Binary("*", temperature, total, span=term.span))

    def change(node: Any) -> Any:
        if isinstance(node, ast.GetTarget):
            raise UnsupportedError(
                f"{place_of(node.span)}: a program that reads `target()` cannot be tempered"
            )
        if isinstance(node, ast.Message) and not has_effects(node):
            return node
        new = map_children(node, change)
        # Functions cannot see data, so each that may add to the target is handed the temperature.
        if isinstance(node, ast.Function) and node.name.endswith("_lp"):
            return replace(new, arguments=(*new.arguments, ast.Argument(name, REAL)))
        if isinstance(node, ast.Call) and node.name.endswith("_lp"):
            return replace(new, args=(*new.args, temperature))
        if isinstance(node, ast.TargetAdd) and node.role is ast.Role.LIKELIHOOD:
            term = scaled(new, new.value, node.value.type)
            if has_effects(node.value):
                return term
            # At zero the term is left out, even where it is infinite.
            return ast.If(ast.Binary(">", temperature, ast.IntLiteral(0)), term, span=node.span)
        return new

    declared = ast.Declare(name, ast.SizedType("real", lower=ast.IntLiteral(0)))
    changed = change(program)
    typed = check_program(replace(changed, data=(*changed.data, declared)))
    return Tempered(typed, name)


def _with_full_likelihood(program: ast.Program) -> ast.Program:
    """Priors stay as they were written."""
    terms = [
        n for n in walk(program) if isinstance(n, ast.Tilde | ast.TargetAdd) and n.role is ast.Role.LIKELIHOOD
    ]
    # The program comes along so that new names avoid its own.
    expanded = dict(zip(map(id, terms), expand_tildes_in([*terms, program], normalised=True), strict=False))

    def change(node: Any) -> Any:
        return expanded.get(id(node)) or map_children(node, change)

    return check_program(change(program))
