"""A quick run of the random programs. `tests/sweeps/random_programs.py` is the long one."""

import pytest

import stanlite
from stanlite.compiler.pipeline import OPTIMISATIONS
from tests.support.random_programs.checks import check_case, check_derived
from tests.support.random_programs.generator import random_case
from tests.support.random_programs.ties import check_ties

# By seed, optimisations that change its code.
CASES = {
    1: {"speculation", "scatters", "scopes", "factoring"},
    21: {"blocking", "fusion", "sums", "masks"},
    17: {"staging", "statistics", "invariants", "deferral"},
    10: {"views", "inverses"},
    3: {"lanes", "containers"},
}


def test_every_optimisation_is_switched_off_in_some_case():
    # What random programs do not reach has its own tests, in passes/.
    at_load = {"scalars", "recomputation", "designs", "nests", "totals", "repeats"}
    in_loops = {"reuse", "stretches", "tables", "aliases", "unswitching", "carrying"}
    assert at_load.union(in_loops, *CASES.values()) == OPTIMISATIONS


@pytest.mark.parametrize("seed", CASES)
def test_a_program_agrees_with_itself(seed):
    _, fired = check_case(random_case(seed), CASES[seed], propto=seed % 4 < 2)
    assert fired == CASES[seed]


@pytest.mark.parametrize("seed", range(3))
def test_arithmetic_at_ties_is_that_of_plain_python(seed):
    check_ties(seed)


def test_derived_quantities_do_not_depend_on_optimisations():
    case = random_case(2)
    check_derived(stanlite.Model(code=case.code, data=case.data))


def test_programs_are_well_typed_and_survive_printing():
    for seed in range(30):
        program = stanlite.check(random_case(seed).code, strict=True)
        assert stanlite.parse(str(program)) == program
