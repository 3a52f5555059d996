"""How an estimator reaches the structure of the model behind a density."""

from typing import TYPE_CHECKING, Protocol, TypeGuard

from stanlite.protocols import Density, ProgramLike, Smooth

if TYPE_CHECKING:
    from stanlite.structure.model_structure import ModelStructure


class Structured(ProgramLike, Smooth, Protocol):
    @property
    def structure(self) -> "ModelStructure": ...


def is_structured(density: Density) -> TypeGuard[Structured]:
    return hasattr(density, "structure")
