"""Lark's LALR(1) parser for `stan.lark`, and the grammar's vocabulary."""

import io
import sys
from functools import cache
from pathlib import Path

import lark

from stanlite_runtime.jit.cache import cache_key, read_entry, write_entry

END = "$END"
_OPTIONS = {
    "parser": "lalr",
    "lexer": "basic",
    "start": ["program", "only_functions", "only_statements", "only_expression"],
    "propagate_positions": True,
}


def grammar_text() -> str:
    """The text of `stan.lark`, from the installed package or from the checkout in which this file lies."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "grammar" / "stan.lark"
    return (installed if installed.is_file() else package.parent / "grammar" / "stan.lark").read_text("utf-8")


@cache
def lark_parser() -> lark.Lark:
    """The parser, from our cache if it is there.

    Lark's own `cache=` would unpickle from the shared temporary folder, and does not write its file atomically.
    """
    grammar = grammar_text()
    key = cache_key("parser", grammar, repr(_OPTIONS), lark.__version__, sys.version)
    if (content := read_entry(key)) is not None:
        return lark.Lark.load(io.BytesIO(content))
    parser, saved = lark.Lark(grammar, **_OPTIONS), io.BytesIO()
    parser.save(saved)
    write_entry(key, saved.getvalue())
    return parser


@cache
def literals() -> dict[str, str]:
    """Each keyword and sign, with the name of its terminal."""
    terminals = lark_parser().terminals
    return {each.pattern.value: each.name for each in terminals if each.pattern.type == "str"}


def patterns() -> dict[str, str]:
    """The other terminals' regular expressions by name, highest priority first."""
    terminals = sorted(lark_parser().terminals, key=lambda terminal: -terminal.priority)
    return {each.name: each.pattern.to_regexp() for each in terminals if each.pattern.type != "str"}
