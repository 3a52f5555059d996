import numpy as np
import pytest
from scipy import stats

from stanlite.inference.nested_laplace.field.particles import _SCALE, _to_student


def test_heavy_tailed_draws_are_students_and_carry_their_weights():
    random = np.random.default_rng(1)
    draws = random.standard_normal((2, 3, 2000))
    logs = _to_student(draws, random)
    student = stats.t(4, scale=_SCALE)
    assert stats.kstest(draws.ravel(), student.cdf).pvalue > 0.001
    assert logs == pytest.approx((stats.norm.logpdf(draws) - student.logpdf(draws)).sum(1, keepdims=True))
