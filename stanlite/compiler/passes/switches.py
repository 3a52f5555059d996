"""Runs the passes that are switched on."""

from collections.abc import Callable, Set
from dataclasses import dataclass

from stanlite.compiler.ir import Block


@dataclass(frozen=True, slots=True)
class Switches:
    names: Set[str]

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def run(self, block: Block, name: str, *passes: Callable[[Block], Block]) -> Block:
        if name in self.names:
            for optimisation in passes:
                block = optimisation(block)
        return block
