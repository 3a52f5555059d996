"""Eight reals that are worked on as one, for routines whose sums must stay in registers across a loop.

These bodies are Python mode. In machine code a pack is a vector, which LLVM fits to the processor's registers; see
`jit/packs.py`. Packs add and multiply with each other and with numbers.
"""

from __future__ import annotations

from collections.abc import Iterable

from stanlite_runtime.subset.routines import Reals

PACK, HALF_PACK = 8, 4


class Pack:
    __slots__ = ("lanes",)

    def __init__(self, lanes: list[float]) -> None:
        self.lanes = lanes

    def _beside(self, other: Pack | float) -> Iterable[tuple[float, float]]:
        return zip(self.lanes, other.lanes if isinstance(other, Pack) else [other] * PACK, strict=True)

    def __add__(self, other: Pack | float) -> Pack:
        return Pack([a + b for a, b in self._beside(other)])

    def __mul__(self, other: Pack | float) -> Pack:
        return Pack([a * b for a, b in self._beside(other)])

    __radd__, __rmul__ = __add__, __mul__


def spread(x: float) -> Pack:
    return Pack([x] * PACK)


def _places(x: int, gap: int) -> list[int]:
    return [half + i for half in (x, x + gap) for i in range(HALF_PACK)]


def pack_at(X: Reals, x: int, gap: int) -> Pack:
    """Its second half starts `gap` after its first, so a pack can cover as few as four elements."""
    return Pack([X[place] for place in _places(x, gap)])


def put_pack(Y: Reals, y: int, gap: int, pack: Pack) -> None:
    for place, value in zip(_places(y, gap), pack.lanes, strict=True):
        Y[place] = value


def from_lane(pack: Pack, first: int) -> Pack:
    """The lanes before `first` become -0.0, whose addition changes nothing."""
    return Pack([value if i >= first else -0.0 for i, value in enumerate(pack.lanes)])


def pack_sum(pack: Pack) -> float:
    return sum(pack.lanes)
