"""The log probability of a window, P(low < X <= high), for each distribution that has log CDFs.

It is a private overload, `family_lcdf(high, low, ...)`, which stands for a difference of two of them.
"""

from stanlite.library.entries import Definition, Distribution
from stanlite.syntax.types import REAL, Signature

# Where two log tails differ by less than this share of their size, the difference has lost too many digits.
_SLIVER = 1e-3


def window_of(family: Distribution) -> Definition:
    params = (family.variate.type, family.variate.type, *(arg.type for arg in family.params))
    return Definition(
        f"{family.name}_lcdf",
        ("high_end", "low_end", *(arg.name for arg in family.params)),
        lambda: (Signature(params, REAL),),
        lambda _: _body(family),
        private=True,
    )


def _body(family: Distribution) -> str:
    return f"""
        real outer;
        real inner;
        {_mirrored_tails(family) if family.centre else _either_tails(family)}
        real mass;
        int is_sliver = 0;
        {_sliver(family) if family.sliver or not family.variate.type.is_int else ""}
        if (!is_sliver) mass = log_diff_exp(outer, inner);
        return mass;
    """


def _tail(family: Distribution, suffix: str, end: str, centre: str | None = None) -> str:
    params = (centre if centre and arg.name == family.centre else arg.name for arg in family.params)
    return f"{family.name}_{suffix}({', '.join((end, *params))})"


def _either_tails(family: Distribution) -> str:
    """Two tails that differ by the window. The upper ones cost a third CDF, so they serve only far out."""
    return f"""
        inner = {_tail(family, "lcdf", "low_end")};
        if (inner < -{_SLIVER}) {{
          outer = {_tail(family, "lcdf", "high_end")};
        }} else {{
          outer = {_tail(family, "lccdf", "low_end")};
          inner = {_tail(family, "lccdf", "high_end")};
        }}
    """


def _mirrored_tails(family: Distribution) -> str:
    """The same for a symmetric law, where a window above the centre is reflected to below it."""
    return f"""
        int is_above = low_end > {family.centre};
        real side = 1.0 - 2 * is_above;
        outer = {_tail(family, "lcdf", "side * (is_above ? low_end : high_end)", f"side * {family.centre}")};
        inner = {_tail(family, "lcdf", "side * (is_above ? high_end : low_end)", f"side * {family.centre}")};
    """


def _sliver(family: Distribution) -> str:
    """The mass from the density, by Gauss's rule of three points. That needs a density which is nearly flat."""

    def log_density(name: str, share: str) -> str:
        return f"""
            real {name};
            {{
              real y = low_end + {share} * width;
              {name} = ({") + (".join(family.terms)});
            }}
        """

    quadrature = f"""
        {log_density("middle", "0.5")}
        {log_density("before", "0.1127016653792583")}
        {log_density("after", "0.8872983346207417")}
        is_sliver = abs(after - before) < 0.05 && abs(before + after - 2 * middle) < 1e-3;
        if (is_sliver)
          mass = middle + log(width * (1 + (expm1(before - middle) + expm1(after - middle)) / 3.6));
    """
    return f"""
        if (outer - inner < {_SLIVER} * fmin(-inner, 50.0)) {{
          real width = high_end - low_end;
          {f"is_sliver = 1; mass = {family.sliver};" if family.sliver else quadrature}
        }}
    """
