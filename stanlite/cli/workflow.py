"""`stanlite hypothesis`, `sensitivity`, `inclusion`, `power-scaling`, `average` and `report`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from stanlite.cli import outputs
from stanlite.cli.clusters import SCHEDULER
from stanlite.cli.command import (
    PROGRESS,
    SEED,
    Command,
    Option,
    Output,
    add_model,
    add_vars,
    load_model,
    summarised,
)
from stanlite.cli.comparison import COMPARE
from stanlite.errors import UsageError

_FILES, _OF_COMPARISONS = ("save", "report"), ("prior_odds", "same_observations")


def _options(tolerance: float) -> tuple[Option, ...]:
    return (
        Option("tolerance", float, f"the standard error to reach (default: {tolerance})"),
        SEED,
        Option("method", str, "the estimator of every evidence (default: chosen for each)"),
        Option("max_seconds", float, "the time after which an evidence stops short of the tolerance"),
        Option("threads", int, "the most threads to use"),
        SCHEDULER,
        PROGRESS,
    )


def _add_hypothesis(parser: ArgumentParser) -> None:
    add_model(parser)
    how: dict[str, Any] = {"nargs": "+", "action": "extend", "required": True}
    parser.add_argument(
        "--test", metavar="H", help="such as 'b[2] == 0' or 'b[1] > b[2]'; one or more", **how
    )


def _hypothesis(arguments: Namespace, options: dict[str, Any]) -> Output:
    tests = arguments.test
    return outputs.of_table(
        load_model(arguments).hypothesis(tests if len(tests) > 1 else tests[0], **options)
    )


def _add_sensitivity(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME",
        help="a datum, or a parameter whose prior is scaled",
    )
    how: dict[str, Any] = {"nargs": "+", "action": "extend", "type": float}
    parser.add_argument(
        "--values", metavar="X", help="(default: an eighth to eight times what is written)", **how
    )
    parser.add_argument(
        "--test",
        action="append",
        default=[],
        metavar="H",
        help="a hypothesis, whose Bayes factor is followed",
    )


def _sensitivity(arguments: Namespace, options: dict[str, Any]) -> Output:
    if len(arguments.test) > 1 or len(arguments.vary) > 1:
        raise UsageError("a curve has one `--vary` and one `--test`", hint="run the command for each")
    (varied,), test = arguments.vary, next(iter(arguments.test), None)
    return outputs.of_table(load_model(arguments).sensitivity(varied, arguments.values, test, **options))


def _add_inclusion(parser: ArgumentParser) -> None:
    add_model(parser)
    how: dict[str, Any] = {"nargs": "+", "action": "extend", "required": True}
    parser.add_argument("--of", metavar="NAME", help="the parameters whose elements may each be zero", **how)


def _inclusion(arguments: Namespace, options: dict[str, Any]) -> Output:
    if len(chances := options.get("prior_probability", ())) == 1:
        options["prior_probability"] = chances[0]
    return outputs.of_table(load_model(arguments).inclusion(arguments.of, **options))


def _saved(path: str, method: str, what: str) -> Any:
    """The method of a saved result."""
    from stanlite.saved import load

    if not hasattr(result := load(path), method) or not hasattr(type(result), "model"):
        raise UsageError(f"{path} is not a saved {what}", hint=f"`stanlite show {path}` prints it")
    return getattr(result, method)


def _add_power_scaling(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FIT", help="as `stanlite sample --save` wrote it")
    add_vars(parser)


def _power_scaling(arguments: Namespace, options: dict[str, Any]) -> Output:
    return outputs.of_table(_saved(arguments.file, "power_scaling", "fit")(summarised(arguments), **options))


def _average(arguments: Namespace, options: dict[str, Any]) -> Output:
    if len(arguments.models) == 1:
        for name in options.keys() & _OF_COMPARISONS:
            raise UsageError(f"`--{name.replace('_', '-')}` is for a comparison of two or more models")
        return outputs.of_table(_saved(arguments.models[0], "average", "result of `inclusion`")(**options))
    for_comparison = {name: x for name, x in options.items() if name != "draws"}
    options = {name: x for name, x in options.items() if name not in _OF_COMPARISONS}
    return outputs.of_table(COMPARE.run(arguments, for_comparison).result.average(**options))


def _add_report(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="saved results of one analysis")
    parser.add_argument("--output", required=True, metavar="PAGE.html", help="needs the extra `plot`")
    parser.add_argument("--title", help="the page's heading")


def _report(arguments: Namespace, _: dict[str, Any]) -> Output:
    from stanlite.plots import report
    from stanlite.saved import load

    report(list(map(load, arguments.files)), arguments.output, title=arguments.title)
    return Output(f"wrote {arguments.output}")


COMMANDS = (
    Command(
        "hypothesis",
        "the Bayes factor of a point, an order or an interval",
        _add_hypothesis,
        _hypothesis,
        _options(0.005),
        file_flags=_FILES,
    ),
    Command(
        "sensitivity",
        "the evidence or a Bayes factor against a prior's scale or a datum",
        _add_sensitivity,
        _sensitivity,
        _options(0.01),
        file_flags=_FILES,
    ),
    Command(
        "inclusion",
        "Bayes factors and probabilities for including each coefficient",
        _add_inclusion,
        _inclusion,
        (
            Option("prior_probability", float, "of inclusion, for all or for each (default: 0.5)", many=True),
            *_options(0.01),
        ),
        file_flags=_FILES,
    ),
    Command(
        "average",
        "posterior draws averaged over models, or over the subsets of a saved inclusion",
        COMPARE.add_arguments,
        _average,
        (
            Option("draws", int, "how many (default: 4000)"),
            SEED,
            SCHEDULER,
            *(x for x in COMPARE.options if x.name in _OF_COMPARISONS),
        ),
        file_flags=_FILES,
    ),
    Command(
        "power-scaling",
        "each prior's and the likelihood's influence on a saved fit",
        _add_power_scaling,
        _power_scaling,
        (Option("priors", str, "the parameters whose priors are scaled together", many=True),),
        file_flags=_FILES,
    ),
    Command(
        "report",
        "one HTML page of a whole analysis, from saved results",
        _add_report,
        _report,
        has_json=False,
    ),
)
