"""`python -m stanlite.validation FOLDER...`: validate every program in some folders."""

import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path

from stanlite.cmdstan.installation import find_cmdstan
from stanlite.errors import StanliteError
from stanlite.model import Model
from stanlite.validation.report import Validation
from stanlite.validation.validate import validate


def main(argv: Sequence[str] | None = None) -> int:
    parser = ArgumentParser(
        "python -m stanlite.validation",
        description="Validate each NAME.stan, at any depth, with the NAME.json or data.json beside it.",
    )
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    programs = []
    for folder in parser.parse_args(argv).folders:
        if not (found := sorted(folder.rglob("*.stan"))):
            parser.error(f"there is no .stan file under {folder}")
        programs += found
    try:
        find_cmdstan()
    except StanliteError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    passed = sum(map(_passes, programs))
    print(f"{passed} of {len(programs)} programs passed")
    return int(passed < len(programs))


def _passes(program: Path) -> bool:
    data = next(filter(Path.is_file, (program.with_suffix(".json"), program.with_name("data.json"))), None)
    try:
        result = validate(Model(program, data))
        assert isinstance(result, Validation)
    except StanliteError as error:
        print(f"FAILED  {program}\n{error}", flush=True)
        return False
    if result.passed:
        tolerance = max(comparison.tolerance for comparison in result.comparisons)
        print(
            f"passed  {program}: worst {result.worst_difference:.1e}, tolerance {tolerance:.0e}", flush=True
        )
    else:
        print(f"FAILED  {program}\n{result}", flush=True)
    return result.passed


if __name__ == "__main__":
    sys.exit(main())
