"""The Dirichlet distribution."""

from stanlite.library import guards
from stanlite.library.conditions import POSITIVE, POSITIVE_FINITE
from stanlite.library.entries import Definition, Multivariate
from stanlite.library.signatures import listed
from stanlite.syntax.types import VECTOR, Signature


def _density(signature: Signature) -> str:
    theta, alpha = signature.params
    one_theta, one_alpha = "theta" + "[n]" * theta.dims, "alpha" + "[n]" * alpha.dims
    count = "size(theta)" if theta.dims else "size(alpha)" if alpha.dims else "1"
    normaliser = f"lgamma(sum({one_alpha})) - sum(lgamma({one_alpha}))"
    loop = "for (n in 1:N)" if theta.dims or alpha.dims else ""
    return f"""
        {guards.same_length("theta", "alpha") if theta.dims and alpha.dims else ""}
        {guards.each("alpha", alpha, POSITIVE)}
        int N = {count};
        {loop} {{
          {guards.same_length(one_theta, one_alpha)}
          simplex_check(to_vector({one_theta}));
        }}
        real lp = 0;
        if (keeps(alpha)) {f"{loop} lp += {normaliser}" if alpha.dims else f"lp += N * ({normaliser})"};
        if (keeps(theta, alpha))
          {loop} lp += sum((to_vector({one_alpha}) - 1) .* log(to_vector({one_theta})));
        return lp;
    """


ENTRIES = (
    Multivariate("dirichlet", (VECTOR, VECTOR), space="simplex", positive=(1,)),
    Definition("dirichlet_lpdf", ("theta", "alpha"), listed("vectors, vectors -> real"), _density),
    Definition(
        "dirichlet_rng",
        ("alpha",),
        listed("vector -> vector"),
        # On the log scale, since a gamma draw of small shape underflows.
        f"""
        {guards.each("alpha", VECTOR, POSITIVE_FINITE)}
        vector[rows(alpha)] logs;
        for (k in 1:rows(alpha)) logs[k] = log_standard_gamma_rng(alpha[k]);
        return softmax(logs);
        """,
    ),
)
