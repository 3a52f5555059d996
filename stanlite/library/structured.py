"""Makes the functions of a structured type, arrays included, from their bodies for one element."""

from collections.abc import Iterator
from dataclasses import dataclass

from stanlite.library import guards
from stanlite.library.entries import Definition, Transform
from stanlite.library.signatures import DEPTHS
from stanlite.syntax.types import INT, VOID, Signature, Type


@dataclass(frozen=True, slots=True)
class Structure:
    """Bodies are Stan statements, in which `y` is the free value and `value` the constrained one.

    `constrain` declares `value`, which has `shape`: formulas of `sizes`, and of `{0}` and `{1}`, the sizes
    of `y`. `log_jacobian` is a formula that may name what `constrain` declares. `unconstrain` runs after
    `check`, and returns.
    """

    keyword: str
    stem: str
    free: Type
    constrained: Type
    free_shape: tuple[str, ...]
    shape: tuple[str, ...]
    constrain: str
    log_jacobian: str | None
    unconstrain: str
    check: str
    sizes: tuple[str, ...] = ()


def _over_arrays(
    name: str, params: tuple[str, ...], given: Type, result: Type, shape: tuple[str, ...], body: str
) -> Definition:
    """`shape` has formulas for the sizes of one result, with a numbered field for each size of one input."""

    def signatures() -> Iterator[Signature]:
        for depth in DEPTHS:
            whole = VOID if result == VOID else result.array(depth)
            yield Signature((given.array(depth), *(INT for _ in params[1:])), whole)

    def body_for(signature: Signature) -> str:
        depth = signature.params[0].dims
        if not depth:
            return body
        sizes = guards.extents(params[0], signature.params[0])
        loops = " ".join(f"for (i{axis} in 1:{sizes[axis]})" for axis in range(depth))
        place = ", ".join(f"i{axis}" for axis in range(depth))
        call = f"{name}({', '.join((f'{params[0]}[{place}]', *params[1:]))})"
        if result == VOID:
            return f"{loops} {call};"
        result_sizes = sizes[:depth] + [size.format(*sizes[depth:]) for size in shape]
        declared = guards.declaration("result", signature.result, result_sizes)
        return f"{declared} {loops} result[{place}] = {call}; return result;"

    return Definition(name, params, signatures, body_for, private=result == VOID)


def entries_of(structure: Structure) -> Iterator[Transform | Definition]:
    stem, free, constrained = structure.stem, structure.free, structure.constrained
    yield Transform(structure.keyword, stem, structure.free_shape, len(structure.sizes))

    adjust = f"jacobian += {structure.log_jacobian};" if structure.log_jacobian else ""
    for suffix, extra in (("constrain", ""), ("jacobian", adjust)):
        body = f"{structure.constrain} {extra} return value;"
        yield _over_arrays(
            f"{stem}_{suffix}", ("y", *structure.sizes), free, constrained, structure.shape, body
        )

    free_shape = tuple(size.replace("rows", "{0}").replace("cols", "{1}") for size in structure.free_shape)
    body = f"{stem}_check(value); {structure.unconstrain}"
    yield _over_arrays(f"{stem}_unconstrain", ("value",), constrained, free, free_shape, body)
    yield _over_arrays(f"{stem}_check", ("value",), constrained, VOID, (), structure.check)
