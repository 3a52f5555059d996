"""Values whose derivatives a pass knows in a cheaper form than differentiation would find."""

from collections.abc import Mapping

from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom
from stanlite.library import table
from stanlite.library.entries import Scalar


def call(build: Builder, name: str, *args: Atom) -> Atom:
    """Of a routine in the library."""
    return build.let(next(entry for entry in table.entries()[name] if isinstance(entry, Scalar)), *args)


def with_slopes(build: Builder, value: Atom, slopes: Mapping[Atom, Atom]) -> Atom:
    """`value`, with these partial derivatives. Higher ones come from differentiating the slopes."""
    return build.add(
        build.let("detach", value), *(call(build, "slope_only", *pair) for pair in slopes.items())
    )
