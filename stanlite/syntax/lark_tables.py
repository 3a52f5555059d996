"""Has Lark analyse the grammar. After a change to `stan.lark`, save the result, since that takes a quarter of a second:

python -m stanlite.syntax.lark_tables > grammar/stan.tables.json
"""

import json
from typing import Any

import lark
from lark.parsers.lalr_analysis import Shift

from stanlite.syntax.grammar_files import digest_of, grammar_text

_STARTS = ["program", "only_functions", "only_statements", "only_expression"]


def tables_of(grammar: str) -> dict[str, Any]:
    """The fields of `grammar.Tables`, as plain values, with the grammar's digest."""
    parser = lark.Lark(grammar, parser="lalr", lexer="basic", start=_STARTS)
    table: Any = parser.parser.parser.parser.parse_table
    # Lark's numbers change from run to run, so states and rules are numbered as they are reached.
    order = [table.start_states[start] for start in _STARTS]
    numbers = {state: number for number, state in enumerate(order)}
    rules: dict[Any, int] = {}
    symbols = sorted({str(symbol) for actions in table.states.values() for symbol in actions})
    states = []
    for state in order:
        actions = []
        for symbol, (kind, target) in sorted(table.states[state].items()):
            if kind is Shift and target not in numbers:
                numbers[target] = len(order)
                order.append(target)
            action = numbers[target] if kind is Shift else ~rules.setdefault(target, len(rules))
            actions += [symbols.index(symbol), action]
        states.append(actions)
    terminals = sorted(parser.terminals, key=lambda terminal: -terminal.priority)
    return {
        "digest": digest_of(grammar),
        "lark": lark.__version__,
        "literals": {each.pattern.value: str(each.name) for each in terminals if each.pattern.type == "str"},
        "patterns": {
            str(each.name): each.pattern.to_regexp() for each in terminals if each.pattern.type != "str"
        },
        "starts": {
            start: [numbers[table.start_states[start]], numbers[table.end_states[start]]] for start in _STARTS
        },
        "symbols": symbols,
        "rules": [_rule(rule) for rule in rules],
        "states": states,
    }


def _rule(rule: Any) -> list[Any]:
    """The fields of `grammar.Rule`, by Lark's ways of shaping a tree."""
    options, symbols = rule.options, iter(enumerate(rule.expansion))
    children: list[int | None] = []
    for is_absent in options.empty_indices or [False] * len(rule.expansion):
        if is_absent:
            children.append(None)
            continue
        place, symbol = next(symbols)
        if not symbol.is_term:
            children.append(~place if symbol.name.startswith("_") else place)
        elif options.keep_all_tokens or not symbol.filter_out:
            children.append(place)
    name = str(rule.origin.name)
    method = None if name.startswith("_") else str(rule.alias or name)
    return [name, len(rule.expansion), children, method, bool(options.expand1 and not rule.alias)]


if __name__ == "__main__":
    print(json.dumps(tables_of(grammar_text()), separators=(",", ":")))
