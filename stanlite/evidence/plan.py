"""What every estimator is told: how precise to be, what it may spend, and how to run its chains."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from stanlite.inference.nuts.chain import MAX_TREEDEPTH
from stanlite.inference.nuts.native import load_sampler
from stanlite.inference.workers import Workers
from stanlite.numerics import options
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.starts import Init, Inits, inits_by_chain
from stanlite.numerics.threads import available_threads
from stanlite.progress import Activity, current
from stanlite.results.evidence import Estimate, Shortfall

DEFAULT_SECONDS = 60.0
ADAPT_DELTAS = (0.8, 0.95, 0.99)  # The next is tried when chains diverge.
COMMON_OPTIONS = ("iter_warmup", "iter_sampling", "adapt_delta", "max_treedepth", "inits", "show_progress")
# Standard errors are asymptotic, and a large one is too rough to be believed, whatever the tolerance.
LARGEST_CREDIBLE_ERROR = 0.1
_LARGEST_SOUND_ERROR = 0.3
_ITER_SAMPLING, _MAX_TREEDEPTH = 1000, 10
_LEAST_SHARE = 0.25  # Of the budget, which is left however long the model took to read.
_SMALLEST_ERROR = 1e-50  # Out of any reach, but a ratio to it can be squared.


@dataclass(frozen=True, slots=True)
class Plan:
    """`iter_warmup` and `adapt_delta` are None where the user left them to us."""

    tolerance: float
    max_seconds: float
    deadline: Deadline
    threads: int
    workers: Workers
    random: np.random.Generator
    iter_warmup: int | None
    iter_sampling: int
    adapt_delta: float | None
    max_treedepth: int
    inits: Init
    progress: Activity
    so_far: list[Estimate] = field(default_factory=list)  # The best, if the work were to stop now.

    @property
    def target(self) -> float:
        """The standard error at which to stop."""
        return min(max(self.tolerance, _SMALLEST_ERROR), LARGEST_CREDIBLE_ERROR)

    def seconds_left(self) -> float:
        return self.deadline.seconds_left()

    def out_of_time(self) -> bool:
        return self.seconds_left() < 0

    def share_left(self) -> float:
        return self.deadline.share_left()

    def with_share(self, share: float) -> "Plan":
        """For a step that may take this `share` of the time that is left."""
        return replace(self, deadline=self.deadline.part(share))

    @property
    def has_sampler_options(self) -> bool:
        chosen = self.iter_warmup, self.adapt_delta, self.iter_sampling, self.max_treedepth
        return chosen != (None, None, _ITER_SAMPLING, _MAX_TREEDEPTH)

    def load_sampler(self) -> None:
        """The budget does not count its first compile."""
        with self.deadline.paused():
            load_sampler()

    def report(self, status: str, std_error: float | None = None) -> None:
        """Say how the work stands. The error so far tells how much is left."""
        self.progress.say(status)
        if std_error is not None:
            self.progress.approach(std_error, self.target, self.seconds_left())

    def offer(self, value: float, std_error: float | None, method: str, *problems: str) -> None:
        """An estimate on the way, in case the work is cut short."""
        error = std_error if std_error is not None and math.isfinite(std_error) else None
        self.keep(
            Estimate(
                value, error, (*problems, *([] if error is None else self.shortfall(error))), method=method
            )
        )

    def keep(self, estimate: Estimate, is_finished: bool = False) -> None:
        """One on the way gives place to a better. A plan is sent to workers, so records are left out."""
        if math.isfinite(estimate.value):
            rivals = [] if is_finished else self.so_far
            self.so_far[:] = [best_of([replace(estimate, convergence=None, draws=None), *rivals])]

    def shortfall(self, std_error: float) -> list[str]:
        """The problem, if there is one, with stopping at this error."""
        if std_error <= self.target:
            return []
        if not math.isfinite(std_error):
            return ["the draws are too few or too poor to give a standard error"]
        problem = (
            f"a standard error of {std_error:.2g} is too large to be accurate: raise `max_seconds`"
            if std_error <= self.tolerance
            else f"the standard error is {std_error:.2g}, above the tolerance, and the budget "
            f"({self.max_seconds:g} s, or the most draws kept) is spent: raise `max_seconds` or `tolerance`"
        )
        return [Shortfall(problem) if std_error <= _LARGEST_SOUND_ERROR else problem]


def best_of(estimates: Iterable[Estimate]) -> Estimate:
    """By verdict, and then by standard error."""
    return min(estimates, key=lambda each: (not each.reliable, not each.is_sound, each.std_error or math.inf))


def make_plan(
    tolerance: object,
    seed: object,
    max_seconds: object,
    threads: object,
    workers: Workers | None = None,
    *,
    iter_warmup: object = None,
    iter_sampling: object = _ITER_SAMPLING,
    adapt_delta: object = None,
    max_treedepth: object = _MAX_TREEDEPTH,
    inits: Inits = None,
    show_progress: object = None,
    spent: float = 0.0,
) -> Plan:
    """Check the options, and start the clock at `spent`. The activity around the call honours `show_progress`."""
    seconds = options.positive_number("max_seconds", DEFAULT_SECONDS if max_seconds is None else max_seconds)
    threads = available_threads() if threads is None else options.whole_number("threads", threads, 1)
    return Plan(
        tolerance=options.positive_number("tolerance", tolerance),
        max_seconds=seconds,
        deadline=Deadline(max(seconds - spent, _LEAST_SHARE * seconds)),
        threads=threads,
        workers=workers or Workers(limit=threads),
        random=np.random.default_rng(options.seed_or_random(seed)),
        iter_warmup=None if iter_warmup is None else options.whole_number("iter_warmup", iter_warmup, 20),
        iter_sampling=options.whole_number("iter_sampling", iter_sampling, 100),
        adapt_delta=None if adapt_delta is None else options.positive_number("adapt_delta", adapt_delta, 1),
        max_treedepth=options.whole_number("max_treedepth", max_treedepth, 1, MAX_TREEDEPTH),
        inits=inits_by_chain(inits, 1)[0],
        progress=current(),
    )
