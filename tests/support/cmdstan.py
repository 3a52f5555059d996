"""Real CmdStan, where there is one."""

import pytest

from stanlite.cmdstan.installation import find_cmdstan
from stanlite.errors import UnsupportedError


def _absence():
    try:
        find_cmdstan()
    except UnsupportedError as error:
        return error.problem
    return None


ABSENCE = _absence()
needs_cmdstan = pytest.mark.skipif(ABSENCE is not None, reason=f"needs CmdStan: {ABSENCE}")


def read_by_cmdstanpy(paths, options):
    """The chains of a run with these options, in their order."""
    import cmdstanpy

    if cmdstanpy.__version__.startswith("1.") and (
        "fixed_param" in options or options.get("metric") == "unit_e"
    ):
        pytest.skip("the `from_csv` of CmdStanPy 1 fails on such runs")
    return cmdstanpy.from_csv(list(map(str, paths)))
