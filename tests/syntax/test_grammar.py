import json
import subprocess
import sys

from lark import Lark

from stanlite.syntax import grammar
from stanlite.syntax.grammar_files import grammar_folder, grammar_text
from stanlite.syntax.lark_tables import tables_of
from tests.support.shared import ROOT
from tests.support.syntax import EVERYTHING


def test_the_saved_tables_are_what_lark_makes_of_the_grammar():
    saved = json.loads((grammar_folder() / "stan.tables.json").read_text())
    made = tables_of(grammar_text())
    # Another version may name its inner rules otherwise.
    compared = made if made["lark"] == saved["lark"] else ["digest"]
    stale = [name for name in compared if saved[name] != made[name]]
    assert not stale, "run: python -m stanlite.syntax.lark_tables > grammar/stan.tables.json"


def test_parsing_does_not_analyse_the_grammar():
    code = "import sys, stanlite; stanlite.parse('model { }'); sys.exit('lark' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_a_changed_grammar_is_analysed_again(monkeypatch):
    monkeypatch.setattr(grammar, "grammar_text", lambda: grammar_text().replace('"while"', '"whilst"'))
    assert {"while", "whilst"} & grammar.tables.__wrapped__().literals.keys() == {"whilst"}


def test_lark_alone_parses_with_the_grammar():
    tree = Lark(grammar_text(), parser="lalr", lexer="basic", start="program").parse(EVERYTHING)
    assert len(tree.children) == 7 and all(tree.children)
