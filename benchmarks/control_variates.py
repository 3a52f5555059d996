"""The variance of thermodynamic integration with control variates, against the plain estimate on the same draws.

Run `python benchmarks/control_variates.py [--model FOLDER]`; the folder has a model.stan and a data.json, and the
default is examples/regression. The path starts at the prior, on the ladder that `method="ti"` chooses, and NUTS
samples each tempered program. Times are CPU seconds for one replicate.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import stanlite
from stanlite.tempering import Polynomial, thermodynamic_integration

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
CONTROLS = {
    "plain": Polynomial(0),
    "order 1": Polynomial(1, regul_reg=False),
    "order 2": Polynomial(2, regul_reg=False),
    "order 3": Polynomial(3, regul_reg=False),
}


def tempered_draws(model: stanlite.Model, ladder: np.ndarray, count: int, seed: int) -> list[np.ndarray]:
    """The four arrays that `thermodynamic_integration` takes."""
    prior, rungs = model.temper(0), []
    for number, temperature in enumerate(ladder):
        tempered = prior.with_data({**prior.data, "temperature": temperature})
        fit = tempered.sample(chains=1, iter_sampling=count, seed=1000 * seed + number, adapt_delta=0.9)
        u = fit.unconstrained_draws[0]
        (whole, slopes), (part, prior_slopes) = model.log_density_gradient(u), prior.log_density_gradient(u)
        rungs.append((u, whole - part, slopes - prior_slopes, prior_slopes))
    return [np.stack(arrays, axis=-1) for arrays in zip(*rungs, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, metavar="FOLDER")
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--draws", type=int, default=1000, help="at each temperature, in one replicate")
    parser.add_argument("--controls", nargs="+", choices=list(CONTROLS)[1:], default=["order 1", "order 2"])
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    files = [EXAMPLES / "regression.stan", EXAMPLES / "regression.json"]
    if arguments.model:
        files = [arguments.model / "model.stan", arguments.model / "data.json"]
    model, replicates = stanlite.Model(*files), arguments.replicates
    reference = model.evidence(tolerance=0.001, threads=1).log_evidence
    ladder = model.evidence("ti", 0.05, arguments.seed, path="prior", threads=1).details.temperatures

    start = time.process_time()
    arrays = tempered_draws(model, ladder, replicates * arguments.draws, arguments.seed)
    sampling = (time.process_time() - start) / replicates
    print(f"{len(ladder)} temperatures, {replicates} replicates of {arguments.draws} draws at each")
    print(
        f"{'controls':<10}{'mean error':>12}{'sd':>10}{'seconds':>10}{'variance cut':>15}{'at equal time':>15}"
    )
    rows = []
    for name in ("plain", *arguments.controls):
        start = time.process_time()
        values = [
            thermodynamic_integration(*run, ladder, options=CONTROLS[name]).log_evidence_ps2
            for run in zip(*(np.split(array, replicates) for array in arrays), strict=True)
        ]
        variance, seconds = np.var(values, ddof=1), sampling + (time.process_time() - start) / replicates
        rows.append((variance, seconds))
        cut = rows[0][0] / variance
        print(
            f"{name:<10}{np.mean(values) - reference:>12.4f}{variance**0.5:>10.4f}{seconds:>10.2f}"
            f"{cut:>14.1f}x{cut * rows[0][1] / seconds:>14.1f}x"
        )


if __name__ == "__main__":
    main()
