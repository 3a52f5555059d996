"""What tells one commit of stanlite from another, which its version number does not."""

from pathlib import Path

import stanlite
import stanlite_runtime
from stanlite_runtime.jit.cache import cache_key


def fingerprint(package: Path, runtime: Path) -> str:
    """A hash of the modules and the grammar: the same in a checkout and in a wheel, with any line endings."""
    grammar = package / "grammar" if (package / "grammar").is_dir() else package.parent / "grammar"
    sources = {"stan.lark": grammar / "stan.lark"}
    for root in (package, runtime):
        for path in root.rglob("*.py"):
            parts = (root.name, *path.relative_to(root).with_suffix("").parts)
            if all(map(str.isidentifier, parts)) and path.parent != grammar:  # Not an editor's backup.
                sources[".".join(parts)] = path
    return cache_key(*(f"{name}\n{sources[name].read_text('utf-8')}" for name in sorted(sources)))[:16]


# Taken at import, so that a worker whose files are upgraded while it runs still counts as the old code.
CODE_VERSION = (
    f"{stanlite.__version__} with source hash "
    f"{fingerprint(Path(stanlite.__file__).resolve().parent, Path(stanlite_runtime.__file__).parent)}"
)
