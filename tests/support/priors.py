"""The split and the prior's mass of a program, with no native compile."""

from stanlite.rewrite.prior_mass import prior_mass
from stanlite.rewrite.split import split_roles

from stanlite.compiler.constants import evaluator
from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.program import CompiledProgram
from stanlite.data.checks import check_values
from stanlite.syntax.parser import parse_program
from stanlite.typecheck.checker import check_program


def split_of(text, observed=None):
    return split_roles(check_program(parse_program(text)), observed)


def mass_of(text, data=None, observed=None):
    split = split_of(text, observed)
    program = split.program
    checked = check_values(program.data, data or {}, functions=program.functions)
    constants = ProgramDensity(CompiledProgram(program), checked, check_values).constants
    return prior_mass(split, evaluator(constants, program.functions))
