"""`stanlite validate`."""

import runpy
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from stanlite.cli.command import Command, Option, Output, add_model, load_model
from stanlite.errors import EvaluationError, ProgramError, UsageError


def _run(arguments: Namespace, options: dict[str, Any]) -> Output:
    from stanlite.validation.validate import validate

    model = load_model(arguments)
    if "translation" in options:
        options["translation"] = _function(options["translation"])
    result = validate(model, **options)
    return Output(str(result), result.to_dict(), failed=not result.passed)


def _function(word: str) -> Any:
    """The function that FILE.py:FUNCTION names. As in a script, the file may import its neighbours."""
    from stanlite.validation.translations import described, place_of

    filename, _, name = word.rpartition(":")
    if not filename or not name.isidentifier():
        raise UsageError(f"cannot read `--translation {word}`", hint="write it as FILE.py:FUNCTION")
    if not Path(filename).is_file():
        raise ProgramError(f"the Python file {filename} does not exist")
    sys.path.insert(0, str(Path(filename).resolve().parent))
    try:
        names = runpy.run_path(filename)
    except (Exception, SystemExit) as error:
        raise EvaluationError(f"running {filename} raised {described(error)}", place_of(error)) from error
    if not callable(names.get(name)):
        own = [key for key, value in names.items() if getattr(value, "__module__", None) == names["__name__"]]
        raise UsageError(
            f"{filename} has no function `{name}`", hint=f"it has {', '.join(own)}" if own else None
        )
    return names[name]


VALIDATE = Command(
    "validate",
    "compare stanlite with CmdStan, or your own Python translation with the program",
    add_model,
    _run,
    (
        Option("translation", str, "FILE.py:FUNCTION, a log density of the constrained parameters by name"),
        Option(
            "points", int, "the number of points (default: 8), or of draws for a translation (default: 40)"
        ),
        Option("seed", int, "for the points (default: 1)"),
        Option(
            "engine", str, "a translation's reference: cmdstan, stanlite or auto (default: CmdStan if found)"
        ),
        Option("tolerance", float, "the least relative tolerance for a translation (default: 1e-9)"),
        Option("inits", str, "a file of parameter values, from which a translation's draws start"),
        Option("show_progress", bool, "report each step on standard error (default: only in a terminal)"),
    ),
)
