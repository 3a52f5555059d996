"""`stanlite eval`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from stanlite.cli.command import Command, Option, Output, add_data, data_sources, refuse_unused_settings
from stanlite.cli.values import stan_text
from stanlite.errors import UsageError


def shield_negation(words: list[str]) -> list[str]:
    """argparse would take the expression `-2^2` for a flag, unless it has a space in it."""
    return [
        f"{word} " if word.startswith("-") and not word.startswith("--") and word != "-h" else word
        for word in words
    ]


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("text", metavar="'EXPRESSION OR STATEMENT'")
    add_data(parser)


def _run(arguments: Namespace, options: dict[str, Any]) -> Output:
    from stanlite.evaluation import evaluate
    from stanlite.syntax.lexer import scan

    if arguments.set:
        tokens = scan(arguments.text, "<expression>").tokens
        refuse_unused_settings(arguments, {token.text for token in tokens if token.kind == "NAME"})
    if "types" in options:
        pairs = [word.partition("=") for word in options["types"]]
        if not all(name and spelled for name, _, spelled in pairs):
            raise UsageError("each of `--types` is a name and a type", hint="write `--types b=row_vector`")
        options["types"] = {name.strip(): spelled for name, _, spelled in pairs}
    value = evaluate(arguments.text, data_sources(arguments, arguments.data), **options)
    if options.get("return_variables"):
        return Output("\n".join(f"{name} = {stan_text(item)}" for name, item in value.items()), value)
    return Output(stan_text(value), {"value": value})


EVAL = Command(
    "eval",
    "the value of an expression, or what statements add to target",
    _add_arguments,
    _run,
    (
        Option("types", str, "such as b=row_vector, where the data leave a type open", many=True),
        Option("seed", int, "for _rng functions"),
        Option("return_variables", bool, "print the variables that the statements set"),
    ),
)
