"""The grammar's LALR(1) tables: made by Lark, and kept as JSON so that most runs never import Lark."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from stanlite_runtime.jit.cache import cache_key, read_entry, write_entry

END = "$END"
_FORMAT = "1"  # Change this whenever `_generate` changes what it stores.
_STARTS = ("program", "only_functions", "only_statements", "only_expression")


class Rule(NamedTuple):
    """How to reduce. `method` is empty where the children are passed up as they are."""

    symbol: str
    length: int
    method: str
    kept: list[int]  # Positions of the children that the method gets; -1 for an absent optional part.
    spliced: list[int]  # Those of `kept` that are lists of children.


@dataclass(frozen=True, slots=True)
class Tables:
    """An action is the state to go to or, if negative, the complement of the rule to reduce by."""

    actions: list[dict[str, int]]
    rules: list[Rule]
    starts: dict[str, list[int]]  # First and accepting state.
    literals: list[str]  # Keywords and punctuation; each is its own kind of token.
    patterns: dict[str, str]  # The other kinds, highest priority first.


def grammar_text() -> str:
    """From the installed package, or from the checkout in which this file lies."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "grammar" / "stan.lark"
    return (installed if installed.is_file() else package.parent / "grammar" / "stan.lark").read_text("utf-8")


@cache
def load_tables() -> Tables:
    grammar = grammar_text()
    key = cache_key("grammar", grammar, _FORMAT)
    content = read_entry(key)
    if content is None:
        content = json.dumps(_generate(grammar), separators=(",", ":")).encode()
        write_entry(key, content)
    stored = json.loads(content)
    return Tables(**stored | {"rules": [Rule(*rule) for rule in stored["rules"]]})


def _generate(grammar: str) -> dict[str, Any]:
    from lark import Lark

    lark = Lark(grammar, parser="lalr", lexer="basic", start=list(_STARTS))
    table: Any = lark.parse_interactive("", start=_STARTS[0]).parser_state.parse_conf.parse_table
    terminals = sorted(lark.terminals, key=lambda terminal: -terminal.priority)
    literals = {t.name: t.pattern.value for t in terminals if t.pattern.type == "str"}
    numbers = {rule: number for number, rule in enumerate(lark.rules)}
    return {
        "actions": [
            {
                literals.get(symbol) or _symbol(symbol): to if isinstance(to, int) else ~numbers[to]
                for symbol, (_, to) in table.states[state].items()
            }
            for state in range(len(table.states))
        ],
        "rules": [_rule(rule) for rule in lark.rules],
        "starts": {start: [table.start_states[start], table.end_states[start]] for start in _STARTS},
        "literals": sorted(literals.values()),
        "patterns": {t.name: t.pattern.to_regexp() for t in terminals if t.name not in literals},
    }


def _symbol(name: str) -> str:
    """Keep a rule such as `model` apart from the keyword."""
    return name if name.isupper() else f"<{name}>"


def _rule(rule: Any) -> Rule:
    """Lark's conventions for shaping a tree (`_rule`, `?rule`, `!rule`, `[optional]`), as plain data."""
    symbols = iter(enumerate(rule.expansion))
    kept, spliced = [], []
    for absent in rule.options.empty_indices or [False] * len(rule.expansion):
        if absent:
            kept.append(-1)
            continue
        position, symbol = next(symbols)
        if not symbol.is_term or not symbol.filter_out or rule.options.keep_all_tokens:
            kept.append(position)
        if not symbol.is_term and symbol.name.startswith("_"):
            spliced.append(position)
    name = str(rule.origin.name)
    passes = name.startswith("_") or (rule.options.expand1 and not rule.alias and len(kept) == 1)
    return Rule(_symbol(name), len(rule.expansion), "" if passes else str(rule.alias or name), kept, spliced)
