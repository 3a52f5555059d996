"""Generated code, and its place in the cache: a program that is found there is not compiled again."""

import functools
import hashlib
import pickle
import platform
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import stanlite_runtime
from stanlite.compiler.messages import Site
from stanlite.compiler.statistics import Table
from stanlite.syntax import ast
from stanlite.syntax.spans import Source
from stanlite.syntax.walk import walk
from stanlite_runtime.jit.cache import cache_key, read_entry, write_entry

_COMPILER = ("compiler", "library", "syntax", "typecheck")  # With the runtime, all that makes code.


@dataclass(frozen=True, slots=True)
class Code:
    """A module with the functions `prepare`, to be called once for each data set, `run` and `kernel`."""

    text: str
    sites: tuple[Site | Table, ...]
    slots: int
    group_count: int  # It reads the weights of no group beyond so many.
    groups: frozenset[int]  # Those of the terms that the program adds, without the Jacobian.
    divided: frozenset[int]  # Those on which threads that each run a share have less to do than one.

    @property
    def prints(self) -> bool:
        return any(isinstance(site, Site) and site.status is None for site in self.sites)


def cached(key: str, generate: Callable[[], Code]) -> Code:
    """`key` tells all that decides the code, but for the compiler itself."""
    key = cache_key("code", key, _compiler_version())
    if (content := read_entry(key)) is not None:
        code: Code = pickle.loads(content)  # The cache is trusted with machine code too.
        return code
    code = generate()
    write_entry(key, pickle.dumps(code))
    return code


@functools.cache
def _compiler_version() -> str:
    """Constants are folded by Python and NumPy."""
    digest = hashlib.sha256(repr((sys.version, np.__version__, platform.machine())).encode())
    package = Path(__file__).parent.parent
    for folder in (*(package / name for name in _COMPILER), Path(stanlite_runtime.__file__).parent):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.name.encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


def digest_of(program: ast.Program) -> str:
    """Of the tree with all its notes, and of the files that its messages quote. A rewritten program has no text."""
    sources: dict[Source, int] = {}
    shown: dict[int, str] = {}  # By identity, since types and signatures repeat, and are slow to show.
    words: list[object] = []
    for node in walk(program):
        span = node.span
        words += type(node).__name__, sources.setdefault(span.source, len(sources)), span.start, span.end
        for name in filter("span".__ne__, node.__dataclass_fields__):
            value = getattr(node, name)
            if isinstance(value, tuple | ast.Node):
                words.append(len(value) if isinstance(value, tuple) else -1)
            else:
                words.append(shown.get(id(value)) or shown.setdefault(id(value), repr(value)))
    return cache_key(repr(words), *(part for source in sources for part in (source.filename, source.text)))
