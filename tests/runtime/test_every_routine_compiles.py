"""Python mode runs more than the subset, so only the translator can say that a routine keeps to it."""

import importlib
import pkgutil

import pytest

import stanlite_runtime
from stanlite_runtime.jit.modules import translate_routine
from stanlite_runtime.subset.routines import Routine

MODULES = [module.name for module in pkgutil.walk_packages(stanlite_runtime.__path__, "stanlite_runtime.")]


@pytest.mark.parametrize("name", [name for name in MODULES if ".jit" not in name])
def test_routines_translate_to_valid_llvm(name):
    from llvmlite.binding import parse_assembly

    for routine in vars(importlib.import_module(name)).values():
        if isinstance(routine, Routine) and routine.__module__ == name:
            module = parse_assembly(translate_routine(routine).optimised)
            module.verify()
            assert not module.get_function(f"{name}.{routine.__name__}").is_declaration
