"""The LALR(1) tables that Lark makes of `stan.lark`, and the grammar's vocabulary."""

import json
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from stanlite.syntax.grammar_files import digest_of, grammar_folder, grammar_text

END = "$END"


class Rule(NamedTuple):
    name: str
    length: int
    # Places among its symbols. None is an absent option, and `~place` stands for that symbol's own children.
    children: list[int | None]
    method: str | None  # Of the builder. With none, its children are its parent's.
    passes_one: bool  # If it has just one child, that is its value.


class Tables(NamedTuple):
    literals: dict[str, str]  # Each keyword and sign, with the name of its terminal.
    patterns: dict[str, str]  # The other terminals' regular expressions by name, highest priority first.
    starts: dict[str, list[int]]  # The first and the last state for each rule that can be parsed alone.
    rules: list[Rule]
    states: list[dict[str, int]]  # By a token's kind or a rule's name: the next state, or `~rule` to reduce.


@cache
def tables() -> Tables:
    found = _saved_or_made(grammar_text())
    kinds = {name: text for text, name in found["literals"].items()}
    symbols = [kinds.get(name, name) if name.isupper() else f"<{name}>" for name in found["symbols"]]
    states = [
        dict(zip(map(symbols.__getitem__, row[::2]), row[1::2], strict=True)) for row in found["states"]
    ]
    rules = [
        Rule(f"<{name}>", *rest) for name, *rest in found["rules"]
    ]  # A keyword may be a rule's name too.
    return Tables(found["literals"], found["patterns"], found["starts"], rules, states)


def _saved_or_made(grammar: str) -> Any:
    with suppress(OSError, ValueError):
        saved = json.loads((grammar_folder() / "stan.tables.json").read_bytes())
        if saved["digest"] == digest_of(grammar):
            return saved
    from stanlite.syntax.lark_tables import tables_of

    return tables_of(grammar)


def literals() -> dict[str, str]:
    return tables().literals


def patterns() -> dict[str, str]:
    return tables().patterns
