"""Parsing and checking, as users call them."""

import os
from collections.abc import Iterable, Sequence

from stanlite.calls import checked_call
from stanlite.errors import UsageError
from stanlite.syntax.ast import Program
from stanlite.syntax.parser import parse_program
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.refusals import refuse_unsupported

Path = str | os.PathLike[str]


@checked_call
def parse(
    text: str, include_paths: Sequence[Path] = (), strict: bool = False, filename: str = "<string>"
) -> Program:
    """Parse the Stan program `text`, and return its syntax tree. `str` of the tree is Stan again.

    Older syntax is translated, unless `strict`. `filename` is for messages. An `#include` is sought in its
    folder and in `include_paths`. A syntax error raises `ProgramError`.
    """
    if not isinstance(text, str):
        raise UsageError(f"a program must be text, not {type(text).__name__}")
    if strict not in (True, False):
        raise UsageError(f"`strict` must be True or False, not {strict!r}")
    if isinstance(include_paths, str | os.PathLike):
        include_paths = [include_paths]
    folders = list(include_paths or ()) if isinstance(include_paths, Iterable | None) else [include_paths]
    if not all(isinstance(folder, str | os.PathLike) for folder in folders):
        raise UsageError(f"`include_paths` must be a list of folders, not {include_paths!r}")
    return parse_program(text, filename, folders, strict)


@checked_call
def check(
    text: str, include_paths: Sequence[Path] = (), strict: bool = False, filename: str = "<string>"
) -> Program:
    """Parse the Stan program `text` and check its types. Returns the typed tree, or raises `ProgramError`.

    What stanlite cannot run is refused, unless `strict`, with which the verdict is that of stanc 2.39.
    `include_paths` and `filename` are as in `parse`.
    """
    program = check_program(parse(text, include_paths, strict, filename), strict)
    if not strict:
        refuse_unsupported(program)
    return program
