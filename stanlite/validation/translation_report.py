"""What the validation of a person's own translation found."""

from dataclasses import asdict, dataclass
from typing import Any

from stanlite.results.tables import Displayed, Table


@dataclass(frozen=True, slots=True)
class Region:
    """The posterior, prior or tail points: how many were compared, and how many were `left_out` for rounding.

    `difference` is the worst, less the constant, relative to the larger of 1 and the reference's value. It is
    infinite where only one side is finite. `mismatch` describes a point at which the two differ.
    """

    name: str
    points: int
    left_out: int
    difference: float
    mismatch: str | None


@dataclass(frozen=True, slots=True)
class TranslationValidation(Displayed):
    """A log density in Python beside the Stan program's. It is true if it `passed`.

    `reference` says what computed the program's density: `"CmdStan"` and its version, or `"stanlite"`.
    `constant` is the translation less that density with all its constants; after a mismatch, the median of
    that over the posterior points. `tolerance` is relative, and follows from the translation's `precision`.
    After a mismatch, `depends_on` names the parameters that change the difference, and `diagnosis` explains.
    """

    regions: tuple[Region, ...]
    reference: str
    constant: float
    precision: str
    tolerance: float
    depends_on: tuple[str, ...] = ()
    looks_like_jacobian: bool = False
    diagnosis: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return all(region.mismatch is None for region in self.regions)

    def __bool__(self) -> bool:
        return self.passed

    @property
    def worst_difference(self) -> float:
        return max(region.difference for region in self.regions)

    def to_dict(self) -> dict[str, Any]:
        """The attributes by name."""
        fields = {name: list(x) if isinstance(x, tuple) else x for name, x in asdict(self).items()}
        return {"passed": self.passed, "worst_difference": self.worst_difference, **fields}

    def _table(self) -> Table:
        rows = [
            (r.name, str(r.points), str(r.left_out), f"{r.difference:.1e}", _agreement(r))
            for r in self.regions
        ]
        verdict = f"passed, up to a constant of {self.constant:.8g}" if self.passed else "FAILED"
        captions = [
            f"reference: the density of the constrained parameters, with no Jacobian of the constraints, "
            f"by {self.reference}",
            f"tolerance: {self.tolerance:.0e}, relative, for {self.precision}; wider where rounding shows",
            *[f"mismatch: {region.mismatch}" for region in self.regions if region.mismatch][:1],
            *self.diagnosis,
            verdict,
        ]
        header = ("points", "compared", "left out", "worst difference", "agree")
        return Table(rows, header, captions, self.notes, numeric=True)


def _agreement(region: Region) -> str:
    return "NO" if region.mismatch else "yes" if region.points else "unknown"
