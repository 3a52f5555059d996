"""What an estimator gives when its time ends or it is interrupted, and the count that bounds a solver."""

import math
import threading

import numpy as np
import pytest

import stanlite
from stanlite.evidence.cutoff import INTERRUPTED, cut_off
from stanlite.evidence.plan import make_plan
from stanlite.numerics.logs import log_density
from stanlite.numerics.step_limits import within_usual_steps
from stanlite_runtime.stopping import raise_if_stopped

DECAY = """
functions { vector f(real t, vector y, real k) { return -k * (y - cos(t)); } }
parameters { real<lower=0> k; }
model { k ~ lognormal(0, 1); 0.3 ~ normal(ode_rk45(f, [1]', 0, {5.0}, k)[1, 1], 1); }
"""


def stuck_after(offer):
    def work():
        offer()
        while not threading.Event().wait(0.01):
            raise_if_stopped()

    return work


def test_work_that_overruns_ends_with_its_best_estimate():
    plan = make_plan(0.01, 1, 0.05, 1)

    def offers():
        plan.offer(-3.0, None, "laplace", "rough")
        plan.offer(-2.0, 0.05, "bridge")
        plan.offer(-1.0, 0.02, "importance", "heavy weights")

    found = cut_off(stuck_after(offers), plan, True)
    assert (found.value, found.method) == (-2.0, "bridge") and found.is_sound and not found.reliable


def test_an_estimate_whose_checks_were_still_to_come_is_not_sound():
    plan = make_plan(0.01, 1, 0.05, 1)
    assert not cut_off(stuck_after(lambda: plan.offer(-2.0, 0.001, "bridge")), plan, True).is_sound


def test_ctrl_c_gives_the_best_estimate_if_there_is_one():
    plan = make_plan(0.01, 1, 60, 1)

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cut_off(interrupt, plan, True)
    plan.offer(-2.0, 0.05, "bridge")
    assert cut_off(interrupt, plan, True).problems == (INTERRUPTED,)


def test_a_far_point_is_rejected_after_a_counted_number_of_steps():
    density = stanlite.Model(code=DECAY)._density
    points = np.array([[0.0], [1.0], [math.log(1e5)]])
    limited, whole = (
        log_density(within_usual_steps(density, points[:1], 20), points),
        log_density(density, points),
    )
    assert np.isfinite(whole).all() and limited.tolist() == [*whole[:2], -math.inf]


def test_a_tolerance_out_of_reach_is_imprecise_and_not_doubtful():
    code = "data { real y; } parameters { real<lower=0> s; } model { s ~ exponential(1); y ~ normal(0, s); }"
    result = stanlite.Model(code=code, data={"y": 1.0}).evidence(tolerance=1e-9, max_seconds=1.5)
    assert result.verdict == "imprecise" and not result.reliable


def test_a_slow_part_of_the_posterior_is_not_cut_off():
    slow = "real z = 0; int k = 0; while (x > 2 && k < 20000) { z = sin(z + x); k += 1; }"
    model = stanlite.Model(code=f"parameters {{ real x; }} model {{ {slow} x ~ normal(0 * z, 1); }}")
    result = model.evidence("bridge")
    assert result.reliable and abs(result.log_integral) < 0.002 + 4.5 * result.std_error
