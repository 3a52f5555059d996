"""What a command is, and the arguments that commands share."""

from __future__ import annotations

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stanlite.model import Model


@dataclass(frozen=True, slots=True)
class Output:
    """`text` is for people, and `record` is what `--json` prints. The warnings go to standard error."""

    text: str
    record: Mapping[str, Any] | None = None
    warnings: tuple[str, ...] = ()
    failed: bool = False


@dataclass(frozen=True, slots=True)
class Option:
    """A Python keyword as a flag. Left out, it is not passed on, so the default is Python's."""

    name: str
    read: Callable[[str], Any]
    help: str
    many: bool = False

    def add_to(self, parser: ArgumentParser) -> None:
        how: dict[str, Any] = {"action": BooleanOptionalAction}
        if self.read is not bool:
            how = {"type": self.read, "metavar": {int: "N", float: "X"}.get(self.read)}  # type: ignore[call-overload]
        if self.many:
            how |= {"nargs": "+", "action": "extend"}
        parser.add_argument("--" + self.name.replace("_", "-"), default=SUPPRESS, help=self.help, **how)


@dataclass(frozen=True, slots=True)
class Command:
    """`run` gets the arguments, and those of `options` that were given. It imports what it needs itself."""

    name: str
    summary: str
    add_arguments: Callable[[ArgumentParser], None]
    run: Callable[[Namespace, dict[str, Any]], Output]
    options: tuple[Option, ...] = ()
    has_json: bool = True


def add_program(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.stan")
    add_include_paths(parser)


def add_include_paths(parser: ArgumentParser) -> None:
    _add_list(parser, "--include-paths", "DIR", "where #include looks, after the program's folder")


def add_observed(parser: ArgumentParser) -> None:
    _add_list(parser, "--observed", "NAME", "the data that are observations, if the analysis gets that wrong")


def add_data(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="DATA",
        help="JSON, R dump or .npz; repeat to merge files",
    )


def add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.stan")
    parser.add_argument("data_file", nargs="?", metavar="DATA", help="as --data")
    add_data(parser)
    add_model_options(parser)


def add_model_options(parser: ArgumentParser) -> None:
    add_include_paths(parser)
    add_observed(parser)
    parser.add_argument(
        "--model-seed", type=int, default=0, metavar="N", help="for _rng functions in transformed data"
    )


def _add_list(parser: ArgumentParser, flag: str, metavar: str, help: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=help)


def include_paths(arguments: Namespace) -> list[str]:
    """Commas separate folders too, as they do for stanc."""
    return _split(arguments.include_paths or [])


def observed(arguments: Namespace) -> list[str] | None:
    return None if arguments.observed is None else _split(arguments.observed)


def _split(words: list[str]) -> list[str]:
    return [part for word in words for part in word.split(",") if part]


def data_files(arguments: Namespace) -> list[str]:
    return ([] if arguments.data_file is None else [arguments.data_file]) + list(arguments.data)


def load_model(arguments: Namespace) -> Model:
    from stanlite.model import Model

    return Model(
        arguments.model,
        data_files(arguments),
        include_paths=include_paths(arguments),
        observed=observed(arguments),
        seed=arguments.model_seed,
    )
