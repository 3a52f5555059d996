"""`stanlite compare`."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from stanlite.cli.command import (
    Command,
    Option,
    Output,
    add_data,
    add_model_options,
    model_of,
    refuse_unused_settings,
)
from stanlite.cli.inference import EVIDENCE_OPTIONS
from stanlite.errors import DataError, StanliteError, UsageError

_DATA_SUFFIXES = (".json", ".r", ".npz", ".csv", ".tsv")
_MERGE_HINT = "to merge files for all the programs, give each with `--shared-data`"


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL.stan")
    add_data(parser, "once for all models, or once for each")
    parser.add_argument(
        "--shared-data",
        action="append",
        default=[],
        metavar="DATA",
        help="merged into every model's data; repeat for more files",
    )
    add_model_options(parser)


def _compare(arguments: Namespace, options: dict[str, Any]) -> Output:
    from stanlite.comparing import compare

    programs, data = arguments.models, arguments.data
    if len(programs) < 2:
        raise UsageError("give two or more programs to compare")
    if strays := [path for path in programs if Path(path).suffix.lower() in _DATA_SUFFIXES]:
        raise UsageError(f"{strays[0]} is data, not a program", hint="write `--data` before it")
    if len(data) not in (0, 1, len(programs)):
        raise UsageError(
            f"give `--data` once, or once for each of the {len(programs)} programs", hint=_MERGE_HINT
        )
    files = data if len(data) > 1 else (data or [None]) * len(programs)
    models = {}
    for name, program, file in zip(_names(programs, files), programs, files, strict=True):
        try:
            models[name] = model_of(
                program, ([] if file is None else [file]) + arguments.shared_data, arguments
            )
        except DataError as error:
            if len(data) < 2:
                raise
            hint = f"{program} was given {file}; {_MERGE_HINT}"
            raise DataError(
                error.problem, error.location, "; ".join(filter(None, (error.hint, hint)))
            ) from None
    refuse_unused_settings(arguments, {name for model in models.values() for name in model.data})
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
