"""Order statistics. Equal elements keep their order."""

from stanlite.library import guards
from stanlite.library.conditions import NOT_NAN, PROBABILITY
from stanlite.library.entries import Definition, Primitive
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT, VECTOR, Signature
from stanlite_runtime.linalg import sorting

_LINES = "vector|row_vector|real[]"


def _sort(direction: str) -> Definition:
    def body(signature: Signature) -> str:
        given = signature.params[0]
        check = "" if given.is_int else guards.each("v", given, NOT_NAN)
        return f"{check} return v[sort_indices_{direction}(v)];"

    return Definition(f"sort_{direction}", ("v",), listed(f"{_LINES}|int[] -> same"), body)


def _quantiles(signature: Signature) -> str:
    return f"""
        {guards.each("p", signature.params[1], PROBABILITY)}
        int n = size(v);
        vector[n] sorted = sort_asc(to_vector(v));
        array[n > 0 ? size(p) : 0] real result;
        for (i in 1:size(result)) {{
          real position = (n - 1) * p[i];
          int below = to_int(floor(position)) + 1;
          real beyond = position - (below - 1);
          result[i] = beyond > 0 ? (1 - beyond) * sorted[below] + beyond * sorted[below + 1] : sorted[below];
        }}
        return result;
    """


_INDICES = listed(f"{_LINES}|int[] -> int[]")

ENTRIES = (
    Primitive(
        "ascending_order",
        {"v": VECTOR},
        INT.array(),
        ("rows(v)",),
        sorting.ascending_order_forward,
        scratch="rows(v)",
        private=True,
    ),
    Definition("sort_indices_asc", ("v",), _INDICES, "return ascending_order(to_vector(v));"),
    Definition("sort_indices_desc", ("v",), _INDICES, "return ascending_order(-to_vector(v));"),
    _sort("asc"),
    _sort("desc"),
    Definition(
        "rank",
        ("v", "s"),
        listed(f"{_LINES}|int[], int -> int"),
        """
        real chosen = v[s];
        int smaller = 0;
        for (i in 1:size(v)) smaller += v[i] < chosen;
        return smaller;
        """,
    ),
    Definition("quantile", ("v", "p"), listed(f"{_LINES}, real[] -> real[]"), _quantiles),
    Definition(
        "quantile",
        ("v", "p"),
        listed(f"{_LINES}, real -> real"),
        # The sum of no quantiles is 0, which is Stan's answer for an empty container.
        "return sum(quantile(v, {p}));",
    ),
)
