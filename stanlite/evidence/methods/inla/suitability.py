"""Whether `auto` should try `inla`. Deciding imports none of its numerics."""

from collections import Counter

from stanlite.evidence.plan import Plan
from stanlite.evidence.structured import Structured
from stanlite.numerics.logs import parameter_of_each
from stanlite.structure.latent_parameters import choose_latent
from stanlite.structure.locking import READING

LARGE = 300  # Latent coordinates, above which no proposal fitted to chains does well.
_FEWEST, _FEWEST_WITHOUT_HYPERPARAMETERS, _MOST_HYPERPARAMETERS = 8, 50, 30


def suits_inla(density: Structured, plan: Plan) -> bool:
    """Not if the user has set up chains, nor in a small model whose field may have several modes."""
    chains = (plan.iter_warmup, plan.adapt_delta, plan.iter_sampling, plan.max_treedepth)
    if density.dim < _FEWEST or chains != (None, None, 1000, 10):
        return False
    sizes = Counter(parameter_of_each(density).tolist())
    with READING:
        choice = choose_latent(density.structure, sizes)
    latent = sum(sizes[name] for name in choice.names)
    thetas = density.dim - latent
    fewest = max(_FEWEST, 3 * thetas) if thetas else _FEWEST_WITHOUT_HYPERPARAMETERS
    return thetas <= _MOST_HYPERPARAMETERS and latent >= (fewest if choice.is_concave else LARGE)
