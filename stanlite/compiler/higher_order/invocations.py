"""The call of a built-in that takes a function, as each family of them is given it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stanlite.compiler.higher_order.jobs import typed_leaves
from stanlite.compiler.ir import Atom
from stanlite.compiler.layout import storage_order
from stanlite.compiler.lowering import formulas
from stanlite.compiler.lowering.frames import Argument, Frame
from stanlite.compiler.lowering.values import as_atom, each_index, element_of, shape_of
from stanlite.library.entries import Condition
from stanlite.syntax import ast


@dataclass(frozen=True, slots=True)
class Invocation:
    """A call whose arguments are evaluated and checked. Its frame is inside the built-in."""

    frame: Frame
    call: ast.Call
    args: Mapping[str, Argument]  # By the names of their slots, with the defaults of those left out.
    callbacks: Mapping[str, tuple[ast.Variable, Sequence[Argument]]]  # Each with what is forwarded to it.

    @property
    def function(self) -> ast.Variable:
        return self.callbacks["f"][0]

    @property
    def forwarded(self) -> Sequence[Argument]:
        return self.callbacks["f"][1]

    def scalar(self, name: str) -> Atom:
        return as_atom(self.args[name].value)

    def size(self, name: str) -> Atom:
        return shape_of(self.args[name].value, self.args[name].type)[0]


def check_elements(frame: Frame, condition: Condition, name: str, arg: Argument) -> None:
    build = frame.build
    for leaf, type_ in typed_leaves(arg):
        with each_index(build, shape_of(leaf, type_), storage_order(type_)) as index:
            formulas.check_condition(frame, condition, name, {name: element_of(build, leaf, index)}, index)
