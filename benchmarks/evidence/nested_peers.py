"""Time to the same error, beside nautilus and dynesty: `python -m benchmarks.evidence.nested_peers FOLDER`.

It needs the extra `benchmarks`. Each peer is given the compiled density and the program's prior, with the settings that
its manual advises for an evidence. Then the default `evidence` is asked for the peer's error: the greater of its
standard error and its actual error, and at most 0.1. All estimate the log integral on one thread. Times are CPU
seconds, without compiles or the making of the peers' prior transform.

The ratio is the peer's time over ours. It is a lower bound (≥) if the peer was stopped at `--seconds`, and 0 if our
result is not both reliable and right. A case is marked * if its prior is not a product over the coordinates: the peers
then start from the product of its marginals, and a transform written by hand might serve them better.
"""

import math
import time
import warnings
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import stanlite
from benchmarks.evidence.cases import Case, allowed_error, cases_in
from benchmarks.evidence.prior_transforms import UnitCube

LOOSEST_TOLERANCE = 0.1
# With 25 times its usual live points, which cuts its error from about 0.1 to about 0.02.
FINE_DYNESTY, FINE_TOLERANCE = "dynesty-fine", 0.02


class Run(NamedTuple):
    """A value and a standard error are NaN where the run gave none."""

    log_integral: float
    std_error: float
    is_capped: bool = False


class Ratio(NamedTuple):
    value: float
    is_lower_bound: bool

    def __str__(self) -> str:
        return f"{'≥ ' * self.is_lower_bound}{self.value:.1f}"


def run_nautilus(cube: UnitCube, seconds: float, seed: int) -> Run:
    """Vectorised, and without the points of its exploration, which would bias the evidence."""
    import nautilus

    sampler = nautilus.Sampler(np.asarray, cube.log_likelihood, cube.dim, vectorized=True, seed=seed)
    is_finished = sampler.run(discard_exploration=True, timeout=seconds)
    if sampler.log_z is None or not sampler.n_eff > 0:
        return Run(math.nan, math.nan, not is_finished)
    return Run(float(sampler.log_z), sampler.n_eff**-0.5, not is_finished)


def run_dynesty(cube: UnitCube, seconds: float, seed: int, live_points: int = 500) -> Run:
    """The static sampler, since the dynamic one spends its further points on the posterior.

    Its bounds are enlarged by a fixed factor: bootstrapping them, the default, can be several times slower.
    """
    import dynesty

    deadline, random = time.monotonic() + seconds, np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(
        cube.log_likelihood, np.asarray, cube.dim, live_points, bootstrap=0, rstate=random
    )
    is_capped = False
    for _ in sampler.sample(dlogz=0.5, save_bounds=False):  # As `run_nested` does, which has no time limit.
        if is_capped := time.monotonic() > deadline:
            break
    sampler.add_final_live(print_progress=False)
    return Run(float(sampler.results.logz[-1]), float(sampler.results.logzerr[-1]), is_capped)


PEERS: dict[str, Callable[[UnitCube, float, int], Run]] = {
    "nautilus": run_nautilus,
    "dynesty": run_dynesty,
    FINE_DYNESTY: partial(run_dynesty, live_points=12_500),
}


def matching_tolerance(run: Run, truth: float) -> float:
    """The error that the peer reached, as a tolerance."""
    errors = [run.std_error, abs(run.log_integral - truth)]
    return min(max(errors), LOOSEST_TOLERANCE) if np.isfinite(errors).all() else LOOSEST_TOLERANCE


def median(ratios: Sequence[Ratio]) -> Ratio:
    """It is a lower bound if raising the ratios that are could raise it."""
    value = float(np.median([ratio.value for ratio in ratios]))
    most = np.median([math.inf if ratio.is_lower_bound else ratio.value for ratio in ratios])
    return Ratio(value, bool(most > value))


def contest(case: Case, folder: Path, cube: UnitCube, peer: str, seconds: float, seed: int) -> Ratio:
    """Run one peer and then stanlite, and print their row."""
    start = time.process_time()
    theirs = PEERS[peer](cube, seconds, seed)
    their_time, tolerance = time.process_time() - start, matching_tolerance(theirs, case.log_integral)
    tolerance = min(tolerance, FINE_TOLERANCE) if peer == FINE_DYNESTY else tolerance
    model = stanlite.Model(folder / "model.stan", folder / "data.json")  # It has analysed nothing yet.
    start = time.process_time()
    try:
        result = model.evidence(tolerance=tolerance, seed=seed, threads=1)
    except stanlite.InferenceError:
        error, std_error, word = math.nan, math.nan, "failed"
    else:
        error = math.nan if result.log_integral is None else result.log_integral - case.log_integral
        std_error = math.nan if result.std_error is None else result.std_error
        is_right = abs(error) <= allowed_error(std_error, case.uncertainty)
        word = result.verdict if not result.reliable else "right" if is_right else "WRONG"
    our_time = time.process_time() - start
    ratio = Ratio(their_time / our_time, theirs.is_capped) if word == "right" else Ratio(0.0, False)
    cells = (
        case.name + " *" * (not cube.is_product),
        peer,
        f"{their_time:.1f}{' (capped)' * theirs.is_capped}",
        f"{theirs.log_integral - case.log_integral:+.3f} ± {theirs.std_error:.3f}",
        f"{tolerance:.3f}",
        f"{our_time:.2f}",
        f"{error:+.3f} ± {std_error:.3f}",
        word,
        str(ratio),
    )
    print(f"| {' | '.join(cells)} |", flush=True)
    return ratio


def main() -> None:
    from threadpoolctl import threadpool_limits

    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of folders with model.stan, data.json and truth.json")
    parser.add_argument("--only", default="", metavar="REGEX", help="a regular expression on names")
    parser.add_argument("--seconds", type=float, default=120.0, help="the cap on each run of a peer")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    for peer in (
        arguments.peers
    ):  # Outside their times, and before the limit on threads, which covers what is loaded.
        __import__(peer.partition("-")[0])
    warnings.simplefilter("ignore")
    print("| case | peer | its seconds | its error | tolerance | our seconds | our error | outcome | ratio |")
    print("| --- " * 9 + "|")
    found: list[tuple[str, bool, Ratio]] = []
    with threadpool_limits(1):
        for case in cases_in(arguments.folder, arguments.only):
            if case.log_evidence is None or case.model.dim < 2:
                print(f"| {case.name} | skipped: the peers need a proper prior and two coordinates |")
                continue
            cube = UnitCube(case.model)
            with suppress(stanlite.InferenceError):  # To compile what the timed runs need.
                case.model.evidence(
                    tolerance=LOOSEST_TOLERANCE, seed=arguments.seed, max_seconds=10, threads=1
                )
            for peer in arguments.peers:
                ratio = contest(
                    case, arguments.folder / case.name, cube, peer, arguments.seconds, arguments.seed
                )
                found.append((peer, cube.is_product, ratio))
    print()
    for peer in arguments.peers:
        for title, kinds in {"all cases": (True, False), "those with a product prior": (True,)}.items():
            if ratios := [ratio for name, is_product, ratio in found if name == peer and is_product in kinds]:
                print(f"median ratio against {peer}, on {title} ({len(ratios)}): {median(ratios)}")


if __name__ == "__main__":
    main()
