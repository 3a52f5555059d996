import numpy as np
import pytest

from stanlite.numerics import sparse_cholesky
from stanlite_runtime.context import UNLIMITED
from stanlite_runtime.stopping import Stopped, new_flag, stop_flag, stoppably, watching
from tests.support.interrupts import ctrl_c, eventually

SIZE = 100
ROWS, COLUMNS = np.tril_indices(SIZE)
VALUES, VECTORS = np.tile(1.0 + (ROWS == COLUMNS), (3, 1)), np.ones((3, 100, SIZE))


@pytest.mark.parametrize("name", ["factor", "solve", "inverse"])
def test_a_kernel_looks_at_the_flag_as_it_goes_and_leaves_once_it_is_set(name, monkeypatch):
    pattern, looks = sparse_cholesky.Pattern(SIZE, ROWS, COLUMNS), []
    factors = pattern.factor(VALUES)
    call = {
        "factor": lambda: pattern.factor(VALUES),
        "solve": lambda: factors.solve(VECTORS),
        "inverse": factors.selected_inverse,
    }[name]

    def counting(work, operations):
        return stoppably(lambda watch: (work(watch), looks.append(UNLIMITED - watch[0]))[0], operations)

    monkeypatch.setattr(sparse_cholesky, "stoppably", counting)
    with watching(flag := new_flag()):
        call()
        flag[0] = 1
        with pytest.raises(Stopped):
            call()
    assert looks[0] >= 4 and looks[1] == 1


def test_ctrl_c_reaches_a_long_kernel():
    flags, heard = [], []

    def kernel(watch):
        flags.append(stop_flag())
        heard.append(watch[1] == flags[0].ctypes.data and eventually(lambda: flags[0][0]))

    with ctrl_c(lambda: flags), pytest.raises(KeyboardInterrupt):
        stoppably(kernel, 1e12)
    assert heard == [True]
