"""Stan text to the tree."""

from typing import Any, cast

from stanlite.errors import ProgramError
from stanlite.syntax.ast import Expr, Function, Program, Stmt
from stanlite.syntax.automaton import Stuck, run
from stanlite.syntax.builder import Builder
from stanlite.syntax.files import read_source
from stanlite.syntax.lexer import IncludePaths, scan

__all__ = ["parse_expression", "parse_functions", "parse_program", "parse_statements", "read_source"]


def parse_program(
    text: str, filename: str = "<string>", include_paths: IncludePaths = (), strict: bool = False
) -> Program:
    return cast(Program, _parse(text, filename, include_paths, "program"))


def parse_functions(
    text: str, filename: str = "<string>", include_paths: IncludePaths = ()
) -> tuple[Function, ...]:
    return cast(tuple[Function, ...], _parse(text, filename, include_paths, "only_functions"))


def parse_statements(text: str, filename: str = "<string>") -> tuple[Stmt, ...]:
    return cast(tuple[Stmt, ...], _parse(text, filename, (), "only_statements"))


def parse_expression(text: str, filename: str = "<string>") -> Expr:
    return cast(Expr, _parse(text, filename, (), "only_expression"))


def _parse(text: str, filename: str, include_paths: IncludePaths, start: str) -> Any:
    tokens = scan(text, filename, include_paths).tokens
    try:
        return run(tokens, start, Builder())
    except Stuck as stuck:
        token = tokens[stuck.position]
        raise ProgramError(f"unexpected `{token.text}`", token.span.location) from None
