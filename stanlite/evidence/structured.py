"""How an estimator reaches the structure of the model behind a density."""

import threading
from typing import TYPE_CHECKING, Protocol, TypeGuard

from stanlite.protocols import Density, ProgramLike

if TYPE_CHECKING:
    from stanlite.structure.model_structure import ModelStructure

# Held while a graph is read: searches of a tape share their work space, and replicates may run on threads.
READING = threading.RLock()


class Structured(ProgramLike, Protocol):
    @property
    def structure(self) -> "ModelStructure": ...


def is_structured(density: Density) -> TypeGuard[Structured]:
    return hasattr(density, "structure")
