"""A program's code, for any data or for those that reach the same statements. Each piece is compiled on first use."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Set
from functools import cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

from stanlite.compiler import blocks
from stanlite.compiler.caching import digest_of
from stanlite.compiler.execution import Executable, compiling
from stanlite.compiler.lowering.frames import Unit
from stanlite.compiler.lowering.inputs import InputTypes
from stanlite.compiler.lowering.statements import assigned_names
from stanlite.compiler.reach.pruning import Pruned, pruned
from stanlite.syntax import ast
from stanlite.syntax.groups import groups_in
from stanlite.syntax.walk import variable_names
from stanlite.typecheck.tildes import expand_tildes

_AFTER_DATA = ("parameters", "transformed_parameters", "model", "generated_quantities")


class CompiledProgram:
    def __init__(
        self, program: ast.Program, optimisations: Set[str] | None = None, backend: str = "llvm"
    ) -> None:
        """`program` is typed. Terms share a weight if their statements share a `group`: see `grouped`.

        `optimisations` names the passes to run, if not all, and `backend` is one of `BACKENDS`.
        """
        self._given, self.program = program, expand_tildes(program, normalised=False)
        self.group_count = max(groups_in(program), default=-1) + 1
        self._optimisations, self.backend, self._identity = optimisations, backend, os.urandom(16)
        self._executables: dict[Hashable, Executable] = {}
        self._reached = Pruned(self.program, ())  # All of it, or what some data can reach.
        self._parts: dict[Hashable, CompiledProgram] = {}  # Those for some data. They share this.
        self._whole = self
        self.constants = [*self.program.data, *blocks.declarations(self.program.transformed_data)]
        self._changed = assigned_names(*self.program.transformed_data)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._whole is not self:
            return CompiledProgram._part, (self._whole, self._reached)
        return _from_pickle, (self._identity, self._given, self._optimisations, self.backend)

    def for_data(self, values: Mapping[str, Any], blocks: Sequence[str] = _AFTER_DATA) -> "CompiledProgram":
        """This program with code only for what `blocks` can reach, given the `values` of all that precedes them."""
        with compiling(native=False):
            reached = pruned(self.program, blocks, values)
        return self._whole if reached is None else self._whole._part(reached)

    def _part(self, reached: Pruned) -> "CompiledProgram":
        if reached.cuts not in self._parts:
            part = object.__new__(CompiledProgram)
            vars(part).update(vars(self), _reached=reached, _executables={})
            self._parts[reached.cuts] = part
        return self._parts[reached.cuts]

    @cached_property
    def _digest(self) -> str:
        return digest_of(self.program)

    def inputs_of(self, *parts: Iterable[ast.Node], among: Iterable[ast.Declare] | None = None) -> InputTypes:
        """The data and transformed data that `parts` mention, with what gives their sizes."""
        declared = list(self.constants if among is None else among)
        needed = variable_names(*(node for part in parts for node in part))
        inputs = {}
        for stmt in reversed(declared):
            if stmt.name in needed:
                sizes = tuple(size if self._is_plain(size) else None for size in stmt.declared.shape)
                needed |= variable_names(*filter(None, sizes))
                inputs[stmt.name] = (stmt.declared.unsized, sizes)
        return dict(reversed(inputs.items()))

    def _is_plain(self, size: ast.Expr) -> bool:
        return isinstance(size, ast.IntLiteral) or (
            isinstance(size, ast.Variable) and size.name not in self._changed
        )

    def executable(
        self,
        lower: Callable[..., Unit],
        inputs: InputTypes,
        choices: dict[str, Any] | None = None,
        *,
        backend: str | None = None,
        **options: Any,
    ) -> Executable:
        """The code that `lower`, a function of `blocks`, makes for `inputs`. It is made once, and then shared.

        `choices` are the keyword arguments of `lower`, and `options` those of `Executable`.
        """
        assert "<" not in lower.__qualname__  # Its name must tell all that it does, for the cache.
        choices, backend = choices or {}, backend or self.backend
        key = (lower, backend, tuple(inputs), *choices.items(), *options.items())
        if key not in self._executables:
            recipe = partial(lower, self._reached.program, inputs, **choices)
            program = self._whole._digest, self._reached.cuts
            lasting = repr((program, lower.__module__, lower.__qualname__, inputs, choices))
            self._executables[key] = Executable(
                recipe, backend=backend, optimisations=self._optimisations, key=lasting, **options
            )
        return self._executables[key]


_unpickled: WeakValueDictionary[bytes, CompiledProgram] = WeakValueDictionary()


def _from_pickle(
    identity: bytes, program: ast.Program, optimisations: Set[str] | None, backend: str
) -> CompiledProgram:
    """Models that share their code where they were made share it on a worker too."""
    if (compiled := _unpickled.get(identity)) is None:
        compiled = CompiledProgram(program, optimisations, backend)
        compiled._identity, _unpickled[identity] = identity, compiled
    return compiled
