"""`--save` and `--report`. Neither one's failure may cost the result."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stanlite.errors import DataError, StanliteError, UsageError, warn

_HELP = {
    "save": "save the result, for `stanlite show`, `stanlite.load` and other commands",
    "report": "write one HTML page with the result and its plots; needs the extra `plot`",
}
_INPUTS = (
    "model",
    "models",
    "file",
    "data_file",
    "data",
    "shared_data",
    "draws",
    "inits",
    "point",
    "inv_metric",
)


def add_flags(parser: ArgumentParser, names: tuple[str, ...]) -> None:
    for name in names:
        parser.add_argument(f"--{name}", metavar="FILE", help=_HELP[name])


def check_flags(arguments: Namespace) -> None:
    """Before the work. A run that could not be saved is not begun, but one that only lacks its report is."""
    given = vars(arguments)
    if not (paths := {name: given[name] for name in _HELP if given.get(name) is not None}):
        return
    from stanlite.data.whole_files import check_writable

    lists = [value if isinstance(value := given.get(name), list) else [value] for name in _INPUTS]
    taken = {os.path.realpath(word): "an input" for words in lists for word in words if isinstance(word, str)}
    for name, path in paths.items():
        if use := taken.get(os.path.realpath(path)):
            raise UsageError(f"{path} is {use}, and would be overwritten", hint=f"choose another `--{name}`")
        if path.lower().endswith(".stan"):  # As when the flag's own file was forgotten.
            raise UsageError(f"`--{name}` takes the file to write, and {path} is the name of a program")
        taken[os.path.realpath(path)] = f"the file of `--{name}`"
    if "save" in paths:
        check_writable(paths["save"])
    if "report" in paths:
        from stanlite.plots.canvas import require_matplotlib

        require_matplotlib()
        try:
            check_writable(paths["report"])
        except DataError as error:
            warn(f"as things stand there will be no report: {error}")


@contextmanager
def keeping(result: Any, arguments: Namespace) -> Iterator[None]:
    """Around the printing of a result: it is saved before, and its report, which takes longer, comes after."""
    given, failures = vars(arguments), list[StanliteError]()
    if given.get("save") is not None:
        try:
            result.save(arguments.save)
        except StanliteError as failure:
            failures.append(failure)
    yield
    if given.get("report") is not None:
        from stanlite.plots import report

        try:
            report(result, arguments.report)
        except StanliteError as failure:
            failures.append(failure)
    if failures:
        raise DataError("; ".join(map(str, failures)))
