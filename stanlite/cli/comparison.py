"""`stanlite compare`."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from stanlite.cli.command import Command, Option, Output, add_model_options, load_model
from stanlite.cli.inference import EVIDENCE_OPTIONS
from stanlite.errors import StanliteError, UsageError


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL.stan")
    parser.add_argument(
        "--data", action="append", default=[], metavar="DATA", help="once for all models, or once for each"
    )
    add_model_options(parser)


def _compare(arguments: Namespace, options: dict[str, Any]) -> Output:
    from stanlite.comparing import compare

    programs, data = arguments.models, arguments.data
    if len(programs) < 2:
        raise UsageError("give two or more programs to compare")
    if strays := [path for path in programs if Path(path).suffix.lower() in (".json", ".r", ".npz")]:
        raise UsageError(f"{strays[0]} is data, not a program", hint="write `--data` before it")
    if len(data) not in (0, 1, len(programs)):
        raise UsageError(f"give `--data` once, or once for each of the {len(programs)} programs")
    files = data if len(data) > 1 else (data or [None]) * len(programs)
    models = {}
    for name, program, file in zip(_names(programs, files), programs, files, strict=True):
        own = {"model": program, "data_file": file, "data": []}
        models[name] = load_model(Namespace(**vars(arguments) | own))
    found = compare(models, **options)
    failed = any(isinstance(result, StanliteError) for result in found.results.values())
    return Output(str(replace(found, warnings=())), found.to_dict(), found.warnings, failed)


def _names(programs: list[str], files: list[str | None]) -> list[str]:
    """The shortest that tell the models apart."""
    with_data = [f"{program} with {file}" for program, file in zip(programs, files, strict=True)]
    for names in ([Path(program).stem for program in programs], programs, with_data):
        if len(set(names)) == len(names):
            return names
    raise UsageError("a program is given twice with the same data")


COMPARE = Command(
    "compare",
    "Bayes factors and posterior model probabilities",
    _add_arguments,
    _compare,
    (Option("prior_odds", float, "a weight for each model (default: equal)", many=True), *EVIDENCE_OPTIONS),
)
