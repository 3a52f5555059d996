"""Every entry of the table has second and third derivatives. `tests.sweeps.higher_derivatives` checks their values."""

import re
from dataclasses import replace

import mpmath
import numpy as np
import pytest

from stanlite.compiler import ir
from stanlite.compiler.autodiff.tangents import along, require_slopes
from stanlite.compiler.builder import Builder
from stanlite.compiler.passes.simplify import simplify
from stanlite.errors import UnsupportedError
from stanlite.library import table
from stanlite.library.entries import UNKNOWN_SLOPE, Definition, Primitive, Scalar, Vectorised
from stanlite_runtime import gamma

ENTRIES = [entry for entries in table.entries().values() for entry in entries]
# All other entries are Stan text that calls these.
ROUTINES = [
    entry
    for entry in ENTRIES
    if (isinstance(entry, Scalar) and entry.routine and any(entry.partials))
    or (isinstance(entry, Primitive) and entry.reverse)
]
LAST_DERIVATIVES = {
    entry.name for entry in ROUTINES if isinstance(entry, Scalar) and UNKNOWN_SLOPE in entry.partials
}


def differentiate_thrice(entry, varying):
    """Makes the code for a call in which only the arguments at the positions `varying` do."""
    build, source = Builder(), ir.new_buffer("source", True)
    types = [arg.type for arg in entry.args] if isinstance(entry, Scalar) else list(entry.params.values())
    operands = []
    for position, type_ in enumerate(types):
        buffer = ir.INPUT_INTS if type_.is_int else source if position in varying else ir.INPUT_REALS
        if isinstance(entry, Scalar) or (type_.is_int and not type_.rank):
            operands.append(build.load(buffer, position))
        else:
            operands.append(
                ir.Dense(buffer, 0, tuple(build.load(ir.INPUT_INTS, i) for i in range(type_.rank)))
            )
    if isinstance(entry, Scalar):
        value = build.let(entry, *operands)
    else:
        result, scratch = (build.allocate("", True, build.load(ir.INPUT_INTS, 0)) for _ in range(2))
        build.emit(ir.Invoke(ir.Var("failed", False), entry, tuple(operands), result, scratch))
        value = build.load(result, 0)
    block = [*build.block, ir.Term(0, value)]
    for _ in range(2):
        block = simplify(along(block, [], {source: ir.new_buffer("direction", True)})[0])
    require_slopes(block, 0.0, source)


@pytest.mark.parametrize(
    "entry", [entry for entry in ROUTINES if entry.name not in LAST_DERIVATIVES], ids=lambda entry: entry.name
)
def test_each_routine_has_three_derivatives(entry):
    count = len(entry.args if isinstance(entry, Scalar) else entry.params)
    differentiate_thrice(entry, range(count))
    if entry.expansion:  # The other arguments do without it.
        names = [arg.name for arg in entry.args] if isinstance(entry, Scalar) else entry.params
        differentiate_thrice(
            entry, [i for i, name in enumerate(names) if name not in entry.expansion.needed_for]
        )


@pytest.mark.parametrize("name", ["gamma_p", "markov_marginal", "lu_solve"])
def test_an_entry_that_lacks_its_rule_is_found(name):
    (entry,) = table.entries()[name]
    lacking = replace(entry, expansion=None, **({"tangents": {}} if isinstance(entry, Primitive) else {}))
    with pytest.raises(UnsupportedError, match=name):
        differentiate_thrice(lacking, range(3))


def test_no_library_text_calls_a_routine_that_has_no_derivative_of_its_own():
    texts = set()
    for entry in ENTRIES:
        if isinstance(entry, Definition):
            body = entry.body
            texts |= {body} if isinstance(body, str) else set(map(body, table.signatures_of(entry)))
        elif isinstance(entry, Vectorised):
            texts.add(repr(entry.distribution))
        elif isinstance(entry, Scalar):
            texts.add(entry.formula or "")
    called = set(re.findall(r"\w+", " ".join(texts)))
    assert "log_gamma_p" in called and called.isdisjoint(LAST_DERIVATIVES)
    assert all(entry.private for name in LAST_DERIVATIVES for entry in table.entries()[name])


@pytest.mark.parametrize("order", [2, 3, 4])
def test_polygamma(order):
    points = [1e-3, 0.4, 1.0, 7.3, 19.9, 20.1, 1e5, -0.3, -41.8]
    expected = [float(mpmath.polygamma(order, x)) for x in points]
    np.testing.assert_allclose([gamma.polygamma(order, x) for x in points], expected, rtol=1e-13)
