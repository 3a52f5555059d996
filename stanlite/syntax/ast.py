"""The tree of a Stan program.

Keyword-only fields are notes, such as spans and types. Equality ignores them, so a printed and reparsed
tree equals the original. There are no nodes for parentheses or promotions: the printer adds the first, and
the types imply the second.
"""

from dataclasses import dataclass, fields

# The other nodes lie apart so that the printer, which a program's `str` needs, can import them.
from stanlite.syntax.nodes import *  # noqa: F403
from stanlite.syntax.nodes import Declare as Declare
from stanlite.syntax.nodes import Function as Function
from stanlite.syntax.nodes import Node as Node
from stanlite.syntax.nodes import Stmt as Stmt
from stanlite.syntax.printer import print_block


@dataclass(frozen=True, slots=True)
class Program(Node):
    """The seven blocks, with includes in place. An absent block is empty."""

    functions: tuple[Function, ...] = ()
    data: tuple[Declare, ...] = ()
    transformed_data: tuple[Stmt, ...] = ()
    parameters: tuple[Declare, ...] = ()
    transformed_parameters: tuple[Stmt, ...] = ()
    model: tuple[Stmt, ...] = ()
    generated_quantities: tuple[Stmt, ...] = ()

    def __str__(self) -> str:
        names = (block.name for block in fields(self) if block.compare)
        return "".join(print_block(name.replace("_", " "), getattr(self, name)) for name in names)
