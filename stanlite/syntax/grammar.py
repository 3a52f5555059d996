"""Lark's LALR(1) parser for `stan.lark`, and the grammar's vocabulary.

`python -m stanlite.syntax.grammar` saves the parser that is shipped, which spares a first run the grammar's analysis.
"""

import io
from functools import cache
from pathlib import Path

import lark

from stanlite_runtime.jit.cache import cache_key, read_entry, write_entry

END = "$END"
_SHIPPED = "stan.parser"
_OPTIONS = {
    "parser": "lalr",
    "lexer": "basic",
    "start": ["program", "only_functions", "only_statements", "only_expression"],
    "propagate_positions": True,
}


def _folder() -> Path:
    """That of the installed package, or of the checkout in which this file lies."""
    package = Path(__file__).resolve().parent.parent
    return (
        package / "grammar" if (package / "grammar" / "stan.lark").is_file() else package.parent / "grammar"
    )


def grammar_text() -> str:
    return (_folder() / "stan.lark").read_text("utf-8")


def _key() -> str:
    return f"{cache_key(grammar_text(), repr(_OPTIONS))}-lark-{lark.__version__}"


def _saved() -> bytes:
    saved = io.BytesIO()
    lark.Lark(grammar_text(), **_OPTIONS).save(saved)
    return saved.getvalue()


@cache
def lark_parser() -> lark.Lark:
    """As it is shipped or, for another grammar or another Lark, from our cache.

    Lark's own `cache=` would unpickle from the shared temporary folder, and does not write its file atomically.
    """
    key = _key()
    header, _, shipped = (_folder() / _SHIPPED).read_bytes().partition(b"\n")
    if (content := shipped if header == key.encode() else read_entry(key)) is None:
        write_entry(key, content := _saved())
    return lark.Lark.load(io.BytesIO(content))


@cache
def literals() -> dict[str, str]:
    """Each keyword and sign, with the name of its terminal."""
    terminals = lark_parser().terminals
    return {each.pattern.value: each.name for each in terminals if each.pattern.type == "str"}


def patterns() -> dict[str, str]:
    """The other terminals' regular expressions by name, highest priority first."""
    terminals = sorted(lark_parser().terminals, key=lambda terminal: -terminal.priority)
    return {each.name: each.pattern.to_regexp() for each in terminals if each.pattern.type != "str"}


if __name__ == "__main__":
    (_folder() / _SHIPPED).write_bytes(_key().encode() + b"\n" + _saved())
