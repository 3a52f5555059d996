"""The grammar's files, in the installed package or in the checkout in which this file lies."""

import hashlib
from pathlib import Path


def grammar_folder() -> Path:
    package = Path(__file__).resolve().parent.parent
    return (package if (package / "grammar" / "stan.lark").is_file() else package.parent) / "grammar"


def grammar_text() -> str:
    return (grammar_folder() / "stan.lark").read_text("utf-8")


def digest_of(grammar: str) -> str:
    return hashlib.sha256(grammar.encode()).hexdigest()
