"""Data for the programs in `programs/`, and the series' evidence by a grid filter."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import signal, spatial, special, stats

MU, RHO, SIGMA = 0.0, 0.8, 0.4


def poisson_series(length: int) -> dict[str, Any]:
    random = np.random.default_rng(1)
    steps = random.normal(0, SIGMA, length)
    steps[0] /= math.sqrt(1 - RHO**2)
    return {"T": length, "cases": random.poisson(np.exp(MU + signal.lfilter([1], [1, -RHO], steps)))}


def disease_map(areas: int) -> dict[str, Any]:
    """Areas are the Voronoi cells of random points, so each has about six neighbours. Each expects about 7 cases."""
    random = np.random.default_rng(2)
    triangles = spatial.Delaunay(random.random((areas, 2))).simplices
    sides = np.concatenate([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    first, second = np.unique(np.sort(sides), axis=0).T
    precision = np.zeros((areas, areas))
    precision[first, second] = precision[second, first] = -1
    precision -= np.diag(precision.sum(axis=1))
    covariance = np.linalg.inv(precision + 1 / areas)  # The constrained one, plus 1 / areas.
    scaling = float(stats.gmean(covariance.diagonal() - 1 / areas))
    phi = np.linalg.cholesky(covariance) @ random.normal(size=areas)
    effects = math.sqrt(0.3) * random.normal(size=areas) + math.sqrt(0.7 / scaling) * (phi - phi.mean())
    x, expected = random.normal(size=areas), random.lognormal(math.log(5), 0.8, areas)
    y = random.poisson(expected * np.exp(-0.1 + 0.2 * x + 0.5 * effects))
    graph = {"N": areas, "N_edges": len(first), "node1": first + 1, "node2": second + 1}
    return graph | {"y": y, "x": x, "E": expected, "scaling_factor": scaling}


def series_evidence(cases: np.ndarray) -> float:
    """That of `poisson_series.stan`, by adaptive Gauss–Hermite quadrature over the hyperparameters.

    The series must be long, so that their posterior is nearly normal, and like those that are simulated here.
    """
    centre = np.array([MU, special.logit(RHO), math.log(SIGMA)])
    root = np.eye(3) * 2 / math.sqrt(len(cases))
    for _ in range(4):  # Newton's method, on a quadratic through the nodes.
        z, weights = _normal_rule(3)
        weighted = weights * _log_posterior(cases, centre + z @ root.T)
        covariance = np.linalg.inv(np.eye(3) * weighted.sum() - (z.T * weighted) @ z)
        centre, root = centre + root @ covariance @ (weighted @ z), root @ np.linalg.cholesky(covariance)
    z, weights = _normal_rule(5)
    ratios = _log_posterior(cases, centre + z @ root.T) - stats.norm.logpdf(z).sum(axis=1)
    return float(special.logsumexp(ratios, b=weights) + np.linalg.slogdet(root)[1])


def _normal_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = special.roots_hermitenorm(order)
    chosen = np.array(list(itertools.product(range(order), repeat=3)))
    return nodes[chosen], (weights / weights.sum())[chosen].prod(axis=1)


def _log_posterior(cases: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Unnormalised, at rows of mu, logit rho and log sigma. The states are summed over a grid."""
    mu, rho, sigma = points[:, :1], special.expit(points[:, 1:2]), np.exp(points[:, 2:])
    prior = stats.norm.logpdf(mu, 0, 2) + stats.beta.logpdf(rho, 2, 2) + stats.halfnorm.logpdf(sigma)
    total = (prior + np.log(rho * (1 - rho) * sigma))[:, 0]
    x, width = np.linspace(-5.5, 4.5, 64, retstep=True)
    likelihoods = stats.poisson.pmf(np.arange(cases.max() + 1)[:, None], np.exp(x)) * width
    moves = stats.norm.pdf(x, (mu + rho * (x - mu))[..., None], sigma[..., None])
    ahead = stats.norm.pdf(x, mu, sigma / np.sqrt(1 - rho**2))
    for count in cases:
        joint = ahead * likelihoods[count]
        mass = joint.sum(axis=1)
        total, ahead = total + np.log(mass), ((joint / mass[:, None])[:, None] @ moves)[:, 0]
    return total
