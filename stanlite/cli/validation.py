"""`stanlite validate`."""

from argparse import Namespace
from typing import Any

from stanlite.cli.command import Command, Option, Output, add_model, load_model


def _run(arguments: Namespace, options: dict[str, Any]) -> Output:
    from stanlite.validation.validate import validate

    result = validate(load_model(arguments), **options)
    return Output(str(result), result.to_dict(), failed=not result.passed)


VALIDATE = Command(
    "validate",
    "compare densities, gradients and constrained values with CmdStan's",
    add_model,
    _run,
    (
        Option("points", int, "the number of points (default: 8)"),
        Option("seed", int, "for the points (default: 1)"),
        Option("show_progress", bool, "report each build on standard error (default: only in a terminal)"),
    ),
)
