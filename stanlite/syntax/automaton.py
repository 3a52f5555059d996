"""The shift-reduce loop over the grammar's tables. It does not recurse."""

from collections.abc import Callable
from typing import Any

from stanlite.errors import ProgramError
from stanlite.syntax.ast import Node
from stanlite.syntax.lexer import Token
from stanlite.syntax.limits import MAX_DEPTH, make_room
from stanlite.syntax.spans import Span
from stanlite.syntax.tables import END, load_tables

Build = Callable[[str, Span, list[Any]], Any]


class Stuck(Exception):
    """No rule takes the token at `position`."""

    def __init__(self, position: int) -> None:
        self.position = position


def run(tokens: list[Token], start: str, build: Build) -> Any:
    """Parse, calling `build(method, span, children)` for each rule that makes something."""
    tables = load_tables()
    actions, rules = tables.actions, tables.rules
    state, accept = tables.starts[start]
    states = [state]
    values: list[Any] = []
    firsts: list[int] = []  # For each value, its first token.
    depths: list[int] = []
    for position, token in enumerate(tokens):
        kind = token.kind
        while (action := actions[state].get(kind)) is not None and action < 0:
            symbol, length, method, kept, spliced = rules[~action]
            is_list = symbol[1] == "_"
            if length == 1 and not method and not is_list:
                state = states[-1] = actions[states[-2]][symbol]
                continue
            base = len(values) - length
            children: list[Any] = []
            for place in kept:
                if place not in spliced:
                    children.append(None if place < 0 else values[base + place])
                elif children:
                    children += values[base + place]
                else:
                    children = values[base + place]  # No copy, or long lists would take quadratic time.
            first, depth = (firsts[base], max(depths[base:])) if length else (position, 0)
            if method:
                value = build(method, _span(tokens[first], tokens[position - 1]), children)
                depth += isinstance(value, Node)
                if depth > MAX_DEPTH:
                    raise _too_deep(tokens[first])
            else:
                value = children if is_list else children[0]
            state = actions[states[base]][symbol]
            states[base + 1 :] = [state]
            values[base:], firsts[base:], depths[base:] = [value], [first], [depth]
        if action is None:
            if kind == END and state == accept:
                make_room(depths[0])
                return values[0]
            raise Stuck(position)
        state = action
        states.append(state)
        values.append(token)
        firsts.append(position)
        depths.append(0)
    raise Stuck(len(tokens) - 1)


def acceptable(tokens: list[Token], start: str) -> set[str]:
    """The kinds of token that can follow `tokens`, which are the start of something valid."""
    tables = load_tables()
    first, accept = tables.starts[start]

    def advance(states: list[int], kind: str) -> bool:
        while (action := tables.actions[states[-1]].get(kind)) is not None and action < 0:
            rule = tables.rules[~action]
            del states[len(states) - rule.length :]
            states.append(tables.actions[states[-1]][rule.symbol])
        if action is None:
            return kind == END and states[-1] == accept
        states.append(action)
        return True

    states = [first]
    for token in tokens:
        advance(states, token.kind)
    return {kind for kind in [*tables.literals, *tables.patterns, END] if advance(states.copy(), kind)}


def _span(first: Token, last: Token) -> Span:
    """From `first` to `last`; only `first` where they lie in different files, or the rule is empty."""
    end = last.end if last.source is first.source and last.end > first.start else first.end
    return Span(first.source, first.start, end)


def _too_deep(token: Token) -> ProgramError:
    return ProgramError(
        f"this is nested more than {MAX_DEPTH:,} levels deep, which is the limit",
        token.span.location,
        "each operator in a chain and each `else if` is a level: split it into several statements",
    )
