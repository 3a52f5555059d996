"""`stanlite compare`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from stanlite.cli import outputs
from stanlite.cli.command import (
    DATA_SUFFIXES,
    Command,
    Option,
    Output,
    add_data,
    add_model_options,
    model_of,
    refuse_data_as_programs,
    refuse_unused_settings,
)
from stanlite.cli.inference import EVIDENCE_OPTIONS
from stanlite.errors import DataError, UsageError

_OF_PROGRAMS = ("data", "shared_data", "set", "include_paths", "observed", "model_seed")
_MERGE_HINT = "to merge files for all the programs, give each with `--shared-data`"


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL.stan", help="or a saved evidence, or a saved fit")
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
    from stanlite.results.storage.files import is_saved

    given, data = arguments.models, arguments.data
    programs = [path for path in given if Path(path).suffix.lower() in DATA_SUFFIXES or not is_saved(path)]
    if len(given) < 2:
        raise UsageError("give two or more programs to compare")
    refuse_data_as_programs(programs)
    if not programs and (unused := [name for name in _OF_PROGRAMS if getattr(arguments, name)]):
        raise UsageError(
            f"`--{unused[0].replace('_', '-')}` is for programs, and these are all saved results"
        )
    if len(data) not in (0, 1, len(programs)):
        raise UsageError(
            f"give `--data` once, or once for each of the {len(programs)} programs", hint=_MERGE_HINT
        )
    remaining = iter(data if len(data) > 1 else (data or [None]) * len(programs))
    files = [next(remaining) if path in programs else None for path in given]
    models, saved, names = {}, {}, _names(given, files)
    for name, program, file in zip(names, given, files, strict=True):
        if program not in programs:
            saved[name] = _saved(program)
            continue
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
    return outputs.of_comparison(compare({name: (models | saved)[name] for name in names}, **options))


def _saved(path: str) -> Any:
    from stanlite.saved import load

    if not hasattr(result := load(path), "log_evidence") and not hasattr(result, "evidence"):
        raise UsageError(f"{path} is neither an evidence nor a fit", hint=f"`stanlite show {path}` prints it")
    return result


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
    (
        Option("prior_odds", float, "a weight for each model (default: equal)", many=True),
        Option("reference", str, "the model that the Bayes factors are against (default: the best)"),
        Option("same_observations", bool, "your word that the models score the same observations"),
        *EVIDENCE_OPTIONS,
    ),
    file_flags=("save", "report"),
)
