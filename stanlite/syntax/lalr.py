"""Feeds tokens to Lark's parser, and turns its parse tree into ours."""

from typing import Any

import lark
from lark.parsers.lalr_interactive_parser import InteractiveParser

from stanlite.errors import ProgramError
from stanlite.syntax.ast import Node
from stanlite.syntax.builder import Builder
from stanlite.syntax.grammar import lark_parser, literals
from stanlite.syntax.lexer import Token
from stanlite.syntax.limits import MAX_DEPTH, make_room
from stanlite.syntax.spans import Span


class UnexpectedToken(Exception):
    """No rule takes the token at `position`."""

    def __init__(self, position: int) -> None:
        self.position = position


def parse_from(start: str, tokens: list[Token]) -> Any:
    """What the builder makes of `tokens`, the last of which is END, by the grammar's rule `start`."""
    parser = lark_parser().parse_interactive(start=start)
    try:
        tree = _feed(parser, tokens)
    except UnexpectedToken:
        for finished in parser.parser_state.value_stack:  # An earlier mistake is reported first.
            _built(finished, tokens)
        raise
    return _built(tree, tokens)


def acceptable(tokens: list[Token], start: str) -> set[str]:
    """The kinds of token that can follow `tokens`, which are the start of something valid."""
    parser = lark_parser().parse_interactive(start=start)
    _feed(parser, tokens)
    kinds = {name: text for text, name in literals().items()}
    return {kinds.get(name, name) for name in parser.accepts()}  # type: ignore[no-untyped-call]


def _feed(parser: InteractiveParser, tokens: list[Token]) -> Any:
    """Lark's positions count tokens, since characters may come from several files."""
    names, result = literals(), None
    for position, token in enumerate(tokens):
        terminal = lark.Token(names.get(token.kind, token.kind), token.text, position, end_pos=position)
        try:
            result = parser.feed_token(terminal)
        except lark.UnexpectedToken:
            raise UnexpectedToken(position) from None
    return result


def _built(root: Any, tokens: list[Token]) -> Any:
    """Calls the builder for each rule, children first. Lark's transformers would recurse, or not count levels."""
    builder = Builder()
    values: list[tuple[Any, int]] = []  # Each with its depth.
    pending: list[tuple[Any, Span, bool]] = [(root, tokens[-1].span, False)]
    while pending:
        item, span, has_children_built = pending.pop()
        if not isinstance(item, lark.Tree):
            values.append((None if item is None else tokens[item.start_pos], 0))
        elif not has_children_built:
            if not item.meta.empty:
                span = _span(tokens[item.meta.start_pos], tokens[item.meta.end_pos])
            pending.append((item, span, True))
            pending += [(child, span, False) for child in reversed(item.children)]
        else:
            first = len(values) - len(item.children)
            children = [child for child, _ in values[first:]]
            # A list that is not finished has no method.
            value = None if item.data.startswith("_") else getattr(builder, item.data)(span, *children)
            depth = max((depth for _, depth in values[first:]), default=0) + isinstance(value, Node)
            if depth > MAX_DEPTH:
                raise _too_deep(tokens[item.meta.start_pos])
            values[first:] = [(value, depth)]
    ((value, depth),) = values
    make_room(depth)
    return value


def _span(first: Token, last: Token) -> Span:
    """From `first` to `last`; only `first` where they lie in different files."""
    end = last.end if last.source is first.source and last.end > first.start else first.end
    return Span(first.source, first.start, end)


def _too_deep(token: Token) -> ProgramError:
    return ProgramError(
        f"this is nested more than {MAX_DEPTH:,} levels deep, which is the limit",
        token.span.location,
        "each operator in a chain and each `else if` is a level: split it into several statements",
    )
