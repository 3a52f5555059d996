"""Runs the LALR(1) tables on tokens, and calls the builder as each rule is finished."""

from typing import Any

from stanlite.errors import InternalError, ProgramError
from stanlite.syntax.ast import Node
from stanlite.syntax.builder import Builder
from stanlite.syntax.grammar import END, Rule, tables
from stanlite.syntax.lexer import Token
from stanlite.syntax.limits import MAX_DEPTH, make_room
from stanlite.syntax.spans import Span

_ITSELF = [0]


class UnexpectedToken(Exception):
    """No rule takes the token at `position`."""

    def __init__(self, position: int) -> None:
        self.position = position


def parse_from(start: str, tokens: list[Token]) -> Any:
    """What the builder makes of `tokens`, the last of which is END, by the grammar's rule `start`."""
    grammar, builder = tables(), Builder()
    actions, rules, (first_state, last_state) = grammar.states, grammar.rules, grammar.starts[start]
    states = [first_state]
    # For each symbol on the stack: its value, how deep that is, and where it starts.
    values: list[Any] = []
    depths: list[int] = []
    starts: list[int] = []
    for position, token in enumerate(tokens):
        kind = token.kind
        while (action := actions[states[-1]].get(kind)) is not None and action < 0:
            name, length, children, method, passes_one = rule = rules[~action]
            if not (passes_one and length == 1 and children == _ITSELF):
                first = len(values) - length
                begin, depth = starts[first] if length else position, max(depths[first:], default=0)
                value: Any = _children(rule, values[first:])
                if passes_one and len(value) == 1:
                    value = value[0]
                elif method is not None:
                    span = _span(tokens[begin], tokens[max(begin, position - 1)])
                    value = getattr(builder, method)(span, *value)
                    if (depth := depth + isinstance(value, Node)) > MAX_DEPTH:
                        raise _too_deep(tokens[begin])
                values[first:], depths[first:], starts[first:] = (value,), (depth,), (begin,)
            del states[len(values) :]
            states.append(actions[states[-1]][name])
            if kind == END and states[-1] == last_state:
                make_room(depths[0])
                return values[0]
        if action is None:
            raise UnexpectedToken(position)
        states.append(action)
        values.append(token)
        depths.append(0)
        starts.append(position)
    raise InternalError("the tokens have no end")


def _children(rule: Rule, values: list[Any]) -> list[Any]:
    children: list[Any] = []
    for place in rule.children:
        if place is None:
            children.append(None)
        elif place >= 0:
            children.append(values[place])
        elif children:
            children += values[~place]
        else:
            children = values[~place]  # Not a copy, or a long list would take quadratic time.
    return children


def acceptable(tokens: list[Token], start: str) -> set[str]:
    """The kinds of token that can follow `tokens`, which are the start of something valid."""
    grammar = tables()
    first_state, last_state = grammar.starts[start]

    def takes(states: list[int], kind: str) -> bool:
        while (action := grammar.states[states[-1]].get(kind)) is not None and action < 0:
            rule = grammar.rules[~action]
            del states[len(states) - rule.length :]
            states.append(grammar.states[states[-1]][rule.name])
            if kind == END and states[-1] == last_state:
                return True
        if action is not None:
            states.append(action)
        return action is not None

    states = [first_state]
    for position, token in enumerate(tokens):
        if not takes(states, token.kind):
            raise UnexpectedToken(position)
    kinds = {*grammar.literals, *grammar.patterns, END}
    return {kind for kind in grammar.states[states[-1]] if kind in kinds and takes(states.copy(), kind)}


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
