"""The controls of the embedded Laplace approximation, and its built-in likelihoods.

Each likelihood is three functions. `_totals` checks the arguments, and gives a row for each latent value: the
sum of its outcomes, and their number. `_kernel` is what depends on the latent values, and `_constant` the rest.
"""

from collections.abc import Iterator

from stanlite.library import guards
from stanlite.library.conditions import FINITE, NON_NEGATIVE, POSITIVE, POSITIVE_FINITE
from stanlite.library.entries import Condition, Definition
from stanlite.library.higher_order import LAPLACE_OPTIONS
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT, VECTOR, Signature


def _options(signature: Signature) -> str:
    guess = "rep_vector(0, start)" if signature.params == (INT,) else "start"
    # Then the tolerance, the most steps, the solver, the most line-search steps, and whether to fall back.
    return f"return ({guess}, 1.49012e-8, 500, 1, 1000, 1);"


_OPTION_CHECKS = f"""
    if (size(theta_init) != n)
      reject("theta_init has size ", size(theta_init), ", but the covariance has ", n, " rows");
    {guards.each("theta_init", VECTOR, FINITE)} {guards.holds("tol", NON_NEGATIVE)}
    {guards.holds("max_steps", POSITIVE)} {guards.holds("solver", Condition("x >= 1 && x <= 3", "1, 2 or 3"))}
    if (hessian_block_size < 1 || hessian_block_size > n || n % hessian_block_size != 0)
      reject("hessian_block_size is ", hessian_block_size, ", but must divide the ", n, " latent values");
"""

_BY_INDEX = """
    for (i in 1:size(y)) {
      if (y_index[i] < 1 || y_index[i] > n)
        fatal_error("y_index[", i, "] is ", y_index[i], ", but there are ", n, " latent values");
      totals[y_index[i], 1] += y[i];
      totals[y_index[i], 2] += 1;
    }
"""

# Stan's manual takes indexes, but its code takes each latent value's successes and trials.
_BY_INDEX_OR_TRIALS = f"""
    int as_indexes = max(append_array(y, {{0}})) <= 1;
    int as_trials = size(y) == n;
    array[n] int uses = rep_array(0, n);
    for (i in 1:size(y)) {{
      if (y_index[i] < 1 || y_index[i] > n) as_indexes = 0;
      else uses[y_index[i]] += 1;
      if (y[i] > y_index[i]) as_trials = 0;
    }}
    if (as_trials && (!as_indexes || uses[1] == n)) {{
      totals = append_col(to_vector(y), to_vector(y_index));
    }} else {{
      if (as_trials && max(uses) > 1)
        fatal_error("y_index could hold indexes, as Stan's manual says, or numbers of trials, as Stan 2.39 ",
                    "reads it: write the likelihood as a function, and pass that");
      {guards.each("y", INT.array(), Condition("x <= 1", "0 or 1"))}
      {_BY_INDEX}
    }}
"""


def _family(name: str, tally: str, term: str, constant: str, dispersed: bool = False) -> Iterator[Definition]:
    """`term` is of a latent value plus its mean, `x`, and of its `total` and `count`."""
    vectors = ("mean", "eta") if dispersed else ("mean",)
    types = ", ".join(["vector"] * len(vectors))
    checks = "".join(
        guards.same_size(f"size({vector})", f"the size of {vector}", "n", "the rows of the covariance")
        + guards.each(vector, VECTOR, condition)
        for vector, condition in zip(vectors, (FINITE, POSITIVE_FINITE), strict=False)
    )
    yield Definition(
        f"{name}_totals",
        ("n", "y", "y_index", *vectors),
        listed(f"int, int[], int[], {types} -> matrix"),
        f"""
        {checks} {guards.same_length("y", "y_index")} {guards.each("y", INT.array(), NON_NEGATIVE)}
        matrix[n, 2] totals = rep_matrix(0, n, 2);
        {tally}
        return totals;
        """,
        private=True,
    )
    yield Definition(
        f"{name}_kernel",
        ("theta", "totals", *vectors),
        listed(f"vector, matrix, {types} -> real"),
        f"""
        real lp = 0;
        for (i in 1:size(theta)) {{
          real total = totals[i, 1];
          real count = totals[i, 2];
          real x = count > 0 ? theta[i] + mean[i] : 0.0;
          lp += {term};
        }}
        return lp;
        """,
        private=True,
    )
    yield Definition(
        f"{name}_constant",
        ("y", "y_index", *vectors),
        listed(f"int[], int[], {types} -> real"),
        f"real lp = 0; for (i in 1:size(y)) lp += {constant}; return lp;",
        private=True,
    )


ENTRIES = (
    Definition(
        "generate_laplace_options",
        ("start",),
        lambda: (Signature((start,), LAPLACE_OPTIONS) for start in (INT, VECTOR)),
        _options,
    ),
    Definition(
        "check_laplace_options",
        ("n", "hessian_block_size", "theta_init", "tol", "max_steps", "solver"),
        listed("int, int, vector, real, int, int -> void"),
        _OPTION_CHECKS,
        private=True,
    ),
    Definition(
        "standard_normals_rng",
        ("n",),
        listed("int -> vector"),
        "vector[n] z; for (i in 1:n) z[i] = standard_normal_rng(); return z;",
        private=True,
    ),
    *_family("poisson_log", _BY_INDEX, "total * x - count * exp(x)", "-lgamma_positive(y[i] + 1.0)"),
    *_family(
        "bernoulli_logit", _BY_INDEX_OR_TRIALS, "-total * log1p_exp(-x) - (count - total) * log1p_exp(x)", "0"
    ),
    *_family(
        "neg_binomial_2_log",
        _BY_INDEX,
        "-total * log1p_exp(log(eta[i]) - x) - count * eta[i] * log1p_exp(x - log(eta[i]))",
        "log_gamma_ratio(eta[y_index[i]], y[i]) - lgamma_positive(y[i] + 1.0)",
        dispersed=True,
    ),
)
