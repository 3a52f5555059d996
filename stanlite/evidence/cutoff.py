"""Ends an estimator that overruns its budget, or that Ctrl-C interrupts, with the best estimate so far."""

from collections.abc import Callable
from dataclasses import replace

from stanlite.evidence.plan import Plan
from stanlite.results.evidence import Estimate, Shortfall
from stanlite_runtime.stopping import Stopped, interruptibly, raise_if_stopped

INTERRUPTED = "the run was interrupted, and this is the best estimate so far"
_OVERDUE = "the budget ran out in the middle of the work, and this is the best estimate so far"
# Estimators stop by themselves at the deadline, and get this long to sum up.
_GRACE_SHARE, _GRACE_SECONDS = 0.12, 0.3


def cut_off(work: Callable[[], Estimate], plan: Plan, may_be_interrupted: bool) -> Estimate:
    """Until there is an estimate the work goes on, and Ctrl-C raises."""

    def is_overdue() -> bool:
        return bool(plan.so_far) and plan.seconds_left() < -(_GRACE_SHARE * plan.max_seconds + _GRACE_SECONDS)

    try:
        return interruptibly(work, until=is_overdue)
    except Stopped:
        raise_if_stopped()
        reason = _OVERDUE
    except KeyboardInterrupt:
        if not (plan.so_far and may_be_interrupted):
            raise
        reason = INTERRUPTED
    best = plan.so_far[0]
    doubts = [each for each in best.problems if not isinstance(each, Shortfall)]
    # One with no fault so far had its last checks still to come.
    return replace(best, problems=(*doubts, Shortfall(reason) if best.problems else reason))
