"""Nested Laplace inference: `python benchmarks/latent.py [growth] [lattice] [stan] [accuracy] [predictive]`.

Times are CPU seconds of whole fits. Each size of `growth`, and `lattice`, runs in a process of its own.
"""

import resource
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import signal, sparse, special

from stanlite import Model, latent

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
NOISE = latent.Gaussian(precision=latent.Gamma(2, 0.5))
CLUSTERS = """
data { int n; int clusters; array[n] int cluster; array[n] int y; }
parameters { real level; real<lower=0> sd; vector[clusters] z; }
transformed parameters { vector[clusters] x = sd * z; }
model {
  level ~ normal(0, 3);
  sd ~ exponential(-log(0.01) / 3);
  z ~ std_normal();
  y ~ bernoulli_logit(level + x[cluster]);
}
"""


def counts(random):
    y = random.poisson(np.exp(1.2 + signal.lfilter([0.45], [1, -0.8], random.normal(size=60))))
    field = latent.AR1(60, precision=latent.Gamma(2, 1), correlation=latent.Normal(1, 1))
    return y, field, latent.Poisson(), Model(EXAMPLES / "latent_counts.stan", {"n": 60, "y": y})


def binary_clusters(random):
    cluster = np.repeat(np.arange(80), 4)
    y = random.binomial(1, special.expit(random.normal(-0.7, 1.5, 80)[cluster]))
    field = latent.Term(latent.IID(80, precision=latent.PenalisedSd(3)), cluster)
    data = {"n": len(y), "clusters": 80, "cluster": cluster + 1, "y": y}
    return y, field, latent.Binomial(), Model(code=CLUSTERS, data=data)


def clustered(density, y, likelihood, size=""):
    """Equal clusters, of which there are 80."""
    cluster = np.repeat(np.arange(80), len(y) // 80)
    code = CLUSTERS.replace("bernoulli_logit(level + x[cluster]);", density).replace(
        "real level;", f"real level; {size}"
    )
    field = latent.Term(latent.IID(80, precision=latent.PenalisedSd(3)), cluster)
    return (
        y,
        field,
        likelihood,
        Model(code=code, data={"n": len(y), "clusters": 80, "cluster": cluster + 1, "y": y}),
    )


def rare_counts(random):
    y = random.poisson(np.exp(random.normal(-1, 1.5, 80)))
    return clustered("poisson_log(level + x[cluster]);", y, latent.Poisson())


def overdispersed(random):
    y = random.negative_binomial(2, 2 / (2 + np.exp(np.repeat(random.normal(0.5, 1, 80), 3))))
    density = "neg_binomial_2_log(level + x[cluster], phi); phi ~ gamma(2, 0.5);"
    return clustered(density, y, latent.NegativeBinomial(size=latent.Gamma(2, 0.5)), "real<lower=0> phi;")


def predictive():
    print(
        "Ours and NUTS's, of 20,000 draws    lppd            pWAIC2          elpd_loo      warnings   time of 4,000"
    )
    warnings.simplefilter("ignore")
    for make in (counts, binary_clusters, rare_counts, overdispersed):
        y, field, likelihood, model = make(np.random.default_rng(0))
        seconds = []
        for draws in (0, 0, 4000, 20_000):
            start = time.process_time()
            fit = latent.fit(y, {"level": latent.Fixed(sd=3), "x": field}, likelihood, draws=draws)
            seconds.append(time.process_time() - start)
        fits = fit, model.sample(iter_sampling=5000, seed=1, adapt_delta=0.9)
        figures = np.array([[each.waic().lppd, each.waic().p_waic_2, each.loo().elpd_loo] for each in fits])
        print(
            f"{make.__name__:<26}",
            *(f"{ours:8.2f} {theirs:8.2f}" for ours, theirs in figures.T),
            f"{len(fit.warnings):6} {seconds[2]:8.1f} s against {seconds[1]:.1f} s",
        )


def accuracy():
    print("Worst over x, against NUTS   mean (sds)     sd   2.5% or 97.5% (sds)   evidence less bridge's")
    for make in (counts, binary_clusters):
        y, field, likelihood, model = make(np.random.default_rng(0))
        fit = latent.fit(y, {"level": latent.Fixed(sd=3), "x": field}, likelihood)
        draws = model.sample(iter_sampling=10_000, seed=1, metric="dense_e", adapt_delta=0.9)
        bridge = model.evidence(method="bridge", draws=draws, seed=1)
        ours, x = fit.latent["x"], draws.stan_variable("x")
        mean, sd = np.abs(ours.mean - x.mean(axis=0)) / x.std(axis=0), np.abs(ours.sd / x.std(axis=0) - 1)
        tails = np.abs([ours.quantile(p) - np.quantile(x, p, axis=0) for p in (0.025, 0.975)]) / x.std(axis=0)
        gap = fit.evidence.log_evidence - bridge.log_evidence
        error = np.hypot(fit.evidence.std_error, bridge.std_error)
        print(
            f"{make.__name__:<28} {mean.max():10.3f} {sd.max():6.1%} {tails.max():21.2f} {gap:16.3f} ± {error:.3f}"
        )


def series(n):
    random = np.random.default_rng(n)
    return signal.lfilter([0.19**0.5], [1, -0.9], random.normal(size=n)) + random.normal(0, 0.5, n)


def built_in(n):
    return latent.AR1(n, precision=latent.Gamma(1, 1), correlation=latent.Normal(0, 1))


def in_stan(n):
    return latent.StanComponent(EXAMPLES / "latent_ar1.stan", {"n": n})


def timed(make, y, **settings):
    """Making the component counts, so a Stan one is parsed, lowered and loaded from the cache each time."""
    start = time.process_time()
    fit = latent.fit(y, {"x": make(len(y))}, NOISE, **settings)
    return time.process_time() - start, fit


def stan_against_built_in():
    print("AR(1) on a grid   built-in   Stan-defined   ratio (target 1.2)")
    timed(in_stan, series(20), integration="ccd")
    for n, repeats in ((100, 7), (1000, 7), (10_000, 4)):
        y = series(n)
        times = [[timed(make, y)[0] for make in (built_in, in_stan)] for _ in range(repeats)]
        ours, theirs = np.min(times, axis=0)
        print(f"n = {n:<13} {ours:6.2f} s {theirs:12.2f} s {theirs / ours:7.2f}")


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def cost_of_series(n):
    timed(built_in, series(20), integration="ccd")
    y = series(n)
    seconds, _ = timed(built_in, y)
    resident = peak_megabytes()
    tracemalloc.start()
    timed(built_in, y, integration="ccd")
    return seconds, resident, tracemalloc.get_traced_memory()[1] / 2**20


def cost_of_lattice(side):
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    across, down = np.indices((side, side)).reshape(2, -1) / side
    random = np.random.default_rng(0)
    eta = 1 + np.sin(6 * across) * np.cos(4 * down) + random.normal(0, 0.15, side**2)
    start = time.process_time()
    terms = {
        "level": latent.Fixed(),
        "x": latent.BYM2(sparse.kronsum(path, path), precision=latent.PenalisedSd(2)),
    }
    fit = latent.fit(random.poisson(np.exp(eta)), terms, latent.Poisson())
    covered = np.mean(np.abs(fit.predictor.mean - eta) < 1.96 * fit.predictor.sd)
    return time.process_time() - start, peak_megabytes(), covered


def apart(function, size):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return np.array(pool.submit(function, size).result())


def growth():
    print("AR(1) on a grid       time   peak resident   peak allocated (with a ccd)")
    small, large = (apart(cost_of_series, n) for n in (10_000, 100_000))
    for label, (seconds, resident, allocated) in {"n = 10,000": small, "n = 100,000": large}.items():
        print(f"{label:<17} {seconds:6.2f} s {resident:12.0f} MB {allocated:13.0f} MB")
    print("ratio (target 12) {:8.1f} {:15.1f} {:16.1f}".format(*large / small))


def lattice():
    seconds, megabytes, covered = apart(cost_of_lattice, 100)
    print(f"Poisson BYM2 on 100 x 100: {seconds:.1f} s, peak resident {megabytes:.0f} MB (target 1024)")
    print(f"95% intervals cover {covered:.1%} of the true predictor")


if __name__ == "__main__":
    # Memory comes first, since a process inherits its parent's peak.
    parts = {
        "growth": growth,
        "lattice": lattice,
        "stan": stan_against_built_in,
        "accuracy": accuracy,
        "predictive": predictive,
    }
    for name in sorted(sys.argv[1:] or parts, key=list(parts).index):
        parts[name]()
