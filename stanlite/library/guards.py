"""Stan statements that check a container's sizes and values, for the bodies of definitions.

Each function takes the name of an argument and returns text. A wrong size is fatal; a wrong value rejects.
"""

from stanlite.library.entries import Condition
from stanlite.syntax.types import Type

TOLERANCE = "1e-8"  # Stan's, for sums, lengths and symmetry.


def extents(name: str, of: Type) -> list[str]:
    """A formula for each size of `name`, array dimensions first."""
    if of.rank == 1:
        return [f"size({name})"]
    if of.rank and not of.dims:
        return [f"rows({name})", f"cols({name})"]
    return [f"extent({name}, {axis + 1})" for axis in range(of.rank)]


def declaration(name: str, of: Type, sizes: list[str]) -> str:
    outer, inner = ", ".join(sizes[: of.dims]), ", ".join(sizes[of.dims :])
    return f"{f'array[{outer}] ' if outer else ''}{of.kind}{f'[{inner}]' if inner else ''} {name};"


def same_size(first: str, first_words: str, second: str, second_words: str) -> str:
    return f"""
        if ({first} != {second})
          fatal_error("{first_words} (", {first}, ") and {second_words} (", {second}, ") must be equal");
    """


def same_length(first: str, second: str) -> str:
    return same_size(f"size({first})", f"the size of {first}", f"size({second})", f"the size of {second}")


def same_shape(first: str, second: str) -> str:
    return "".join(
        same_size(f"{axis}({first})", f"the {words} of {first}", f"{axis}({second})", f"those of {second}")
        for axis, words in (("rows", "rows"), ("cols", "columns"))
    )


def multipliable(first: str, second: str) -> str:
    return same_size(f"cols({first})", f"the columns of {first}", f"rows({second})", f"the rows of {second}")


def square(name: str) -> str:
    return f"""
        if (rows({name}) != cols({name}))
          fatal_error("{name} is ", rows({name}), " by ", cols({name}), ", but must be square");
    """


def not_empty(name: str) -> str:
    return f'if (num_elements({name}) == 0) fatal_error("{name} is empty, but must have an element");'


def at_least(name: str, least: int) -> str:
    """For a size, which Stan treats as a value."""
    return f'if ({name} < {least}) reject("{name} is ", {name}, ", but must be at least {least}");'


def holds(name: str, condition: Condition) -> str:
    """For a scalar, which is not itself called `x`."""
    return f"""{{
        real x = {name};
        if (!({condition.formula})) reject("{name} is ", x, ", but must be {condition.words}");
    }}"""


def each(name: str, of: Type, condition: Condition) -> str:
    """For every element of a container, which is not itself called `x`."""
    if not of.rank:
        return holds(name, condition)
    indexes = [f"at{axis}" for axis in range(of.rank)]
    loops = [f"for ({index} in 1:{size})" for index, size in zip(indexes, extents(name, of), strict=True)]
    if of.matrix_rank == 2:
        loops[-2:] = loops[-1], loops[-2]
    place = ', ", ", '.join(indexes)
    return f"""{" ".join(loops)} {{
        real x = {name}[{", ".join(indexes)}];
        if (!({condition.formula})) reject("{name}[", {place}, "] is ", x, ", but must be {condition.words}");
    }}"""


def symmetric(name: str) -> str:
    return f"""{square(name)}
        if (asymmetric_pairs({name}, {TOLERANCE}) > 0) reject("{name} is not symmetric");
    """


def positive_definite(name: str) -> str:
    """As Stan checks a `cov_matrix`, which for one row asks for more than the tolerance."""
    return f"""{symmetric(name)}
        if (rows({name}) == 0) reject("{name} is empty, but must have a row");
        if (is_positive_definite({name}) == 0 || (rows({name}) == 1 && !({name}[1, 1] > {TOLERANCE})))
          reject("{name} is not positive definite");
    """


def cholesky_factor(name: str) -> str:
    return f"""
        if (cols({name}) == 0 || cols({name}) > rows({name}))
          reject("{name} is ", rows({name}), " by ", cols({name}),
                 ", but a Cholesky factor has at least one column, and no more columns than rows");
        {triangular_with_positive_diagonal(name)}
    """


def triangular_with_positive_diagonal(name: str) -> str:
    """For a matrix with no more columns than rows."""
    row, column = f"fault % rows({name}) + 1", f"fault %/% rows({name}) + 1"
    return f"""{{
        int fault = factor_fault({name}) - 1;
        if (fault >= 0)
          reject("{name} is not lower triangular with a positive diagonal: [", {row}, ", ", {column}, "] is ",
                 {name}[{row}, {column}]);
    }}"""


def positive_semidefinite(name: str) -> str:
    """Rounding may leave a zero eigenvalue slightly negative, so the diagonal is first raised a little."""
    return f"""{symmetric(name)}
        if (rows({name}) == 0) reject("{name} is empty, but must have a row");
        if (is_positive_definite(add_diag({name}, 1e-14 * rows({name}) * diagonal({name}) + 1e-300)) == 0)
          reject("{name} is not positive semi-definite");
    """
