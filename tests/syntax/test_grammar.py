import os
import subprocess
import sys

import lark
import pytest
from lark import Lark

from stanlite.syntax.grammar import grammar_text
from tests.support.shared import ROOT
from tests.support.syntax import EVERYTHING


def analyses_grammar(cache, version="another"):
    """Parse in a new process that starts in the checkout's root."""
    code = f"""
import lark.lark, stanlite.syntax.parser as p
lark.__version__ = {version!r}
loads, load = [], lark.lark.load_grammar
lark.lark.load_grammar = lambda *arguments: loads.append(1) or load(*arguments)
assert p.parse_expression("(1) + 2").span.end == 7
print(bool(loads))"""
    environment = os.environ | {"STANLITE_CACHE_DIR": str(cache)}
    return subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment).strip() == b"True"


def test_the_shipped_parser_is_that_of_the_grammar(tmp_path):
    """If not, run `python -m stanlite.syntax.grammar`."""
    header = (ROOT / "grammar" / "stan.parser").read_bytes().partition(b"\n")[0].decode()
    if header.partition("-lark-")[2] != lark.__version__:
        pytest.skip("it was saved by another Lark")
    assert not analyses_grammar(tmp_path, lark.__version__)


def test_the_parser_of_another_lark_is_cached_and_a_damaged_cache_is_replaced(tmp_path):
    assert analyses_grammar(tmp_path)
    assert not analyses_grammar(tmp_path)
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-10])
    assert analyses_grammar(tmp_path)


def test_parsing_needs_no_cache(tmp_path):
    (tmp_path / "file").touch()
    assert analyses_grammar(tmp_path / "file" / "cache")


def test_lark_alone_parses_with_the_grammar():
    tree = Lark(grammar_text(), parser="lalr", lexer="basic", start="program").parse(EVERYTHING)
    assert len(tree.children) == 7 and all(tree.children)
