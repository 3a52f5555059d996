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
