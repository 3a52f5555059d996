"""Writes recursive functions so that their frames lie in the work space, and not on the thread's stack.

A native frame grows with the function's body, and a stack may be as small as its thread's maker chose. So a function
does not call: it saves its locals in a frame and returns `CALLING`. The loop in `recurse` runs the callee, and then
runs the caller again, which skips to that call, takes back its locals and goes on.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import NamedTuple

from stanlite.compiler import ir
from stanlite.compiler.emitter import ARGUMENTS, CONTEXT, PARAMETERS, Emitter, is_recursive
from stanlite.compiler.ir import Block, Stmt
from stanlite.compiler.naming import Imports
from stanlite.compiler.operators import NOT, SUM

_HEADER = 3  # A frame starts with the frame before it, its function's number, and its call's number.
_DRIVER = """
def recurse(callee: int, {parameters}) -> int:
    frame, S[FRAME] = 0, 0
    while not must_stop(S, STEPS_LEFT):
        status = FATAL{dispatch}
        if status == CALLING:
            I[S[FRAME]], I[S[FRAME] + 1] = frame, callee
            frame, callee, S[FRAME] = S[FRAME], S[CALLEE], 0
        elif status == OK and frame != 0:
            frame, callee, S[FRAME] = I[frame], I[frame + 1], frame
        else:
            return status
    return FATAL
"""


def driver(callees: dict[str, int]) -> str:
    """The text of `recurse`, which runs one of `callees` and all that it calls."""
    cases = (
        f"\n        {'elif' if number else 'if'} callee == {number}:\n            status = {name}({ARGUMENTS})"
        for name, number in callees.items()
    )
    return _DRIVER.format(parameters=PARAMETERS, dispatch="".join(cases))


class _Site(NamedTuple):
    """Where the lines that save and restore a frame belong."""

    save: int
    restore: int
    indent: str


_Call = ir.Call | ir.CallReverse


def _calls(block: Block) -> list[_Call]:
    return [stmt for stmt in ir.walk(block) if isinstance(stmt, _Call) and is_recursive(stmt.version)]


class ResumableEmitter(Emitter):
    """The local `resume` is the number of the call to skip to, or 0 while the function runs.

    Locals may be set on the way to that call, since it restores them.
    """

    def __init__(self, block: Block, imports: Imports, callees: dict[str, int]) -> None:
        for name in ("FRAME", "CALLEE", "CALLING"):
            imports.name(CONTEXT, name)
        super().__init__(block, imports, callees, is_subroutine=True)
        self._numbers = {call: number for number, call in enumerate(_calls(block), 1)}
        self._sites: dict[_Call, _Site] = {}
        self._loops: dict[_Call, tuple[int, int]] = {}  # The lines of the outermost loop round a call.
        self._is_running = False  # Whether the lines being written are reached only with `resume` at 0.

    def body(self) -> list[str]:
        lines = super().body()
        words = [set() if line.lstrip().startswith("#") else set(re.findall(r"\w+", line)) for line in lines]
        first = {word: at for at in reversed(range(len(lines))) for word in words[at]}
        last = {word: at for at in range(len(lines)) for word in words[at]}
        saved: dict[str, bool] = {}
        for call, site in reversed(self._sites.items()):
            start, end = self._loops.get(call, (site.save, site.save))
            live = {
                name: is_real
                for name, is_real in self._names.is_real.items()
                if name in first and first[name] < end and last[name] > start
            }
            saved |= live
            save, restore = _frame_lines(live, self._numbers[call])
            lines[site.restore : site.restore] = [site.indent + line for line in restore]
            lines[site.save : site.save] = [site.indent + line for line in save]
        # A local may be saved before its branch has run.
        start_lines = [f"{name} = {0.0 if is_real else 0}" for name, is_real in saved.items()]
        start_lines += ["frame = S[FRAME]", "resume = I[frame + 2] if frame != 0 else 0"]
        return ["    " + line for line in start_lines] + lines

    def _statements(self, block: Block) -> None:
        if self._is_running:
            super()._statements(block)
            return
        for has_calls, run in groupby(block, lambda stmt: bool(_calls([stmt]))):
            if has_calls:
                for stmt in run:
                    self._resumable(stmt)
            else:
                with self._running():
                    super()._statements(list(run))

    @contextmanager
    def _running(self) -> Iterator[None]:
        self._is_running = True
        with self._indented("if resume == 0:"):
            yield
        self._is_running = False

    def _resumes_in(self, block: Block) -> str:
        numbers = [self._numbers[call] for call in _calls(block)]
        if len(numbers) > 1:
            return f"{numbers[0]} <= resume <= {numbers[-1]} or "
        return f"resume == {numbers[0]} or " if numbers else ""

    def _resumable(self, stmt: Stmt) -> None:
        self._comment(stmt.span)
        if isinstance(stmt, _Call):
            self._resumable_call(stmt)
        elif isinstance(stmt, ir.If):
            condition = self._operand(stmt.condition, NOT, as_number=False).code
            self._zero_survivors(stmt)
            with self._indented(f"if {self._resumes_in(stmt.then)}resume == 0 and {condition}:"):
                self._statements(stmt.then)
            if stmt.otherwise:
                with self._indented("else:"):
                    self._statements(stmt.otherwise)
        else:
            assert isinstance(stmt, ir.For | ir.While)
            self._resumable_loop(stmt)

    def _resumable_loop(self, loop: ir.For | ir.While) -> None:
        starts, steps = [], []
        if isinstance(loop, ir.While):
            condition = self._names[loop.going]
        else:
            index, start, stop = (
                self._names[loop.index],
                self._code(loop.start, SUM),
                self._code(loop.stop, SUM),
            )
            starts.append(f"{index} = {stop} - 1" if loop.backward else f"{index} = {start}")
            steps.append(f"{index} {'-' if loop.backward else '+'}= 1")
            condition = f"{index} >= {start}" if loop.backward else f"{index} < {stop}"
        if marks := self._marks(loop):
            starts.append(f"{marks} = top, int_top")
            steps.append(f"top, int_top = {marks}")
        for line in starts:
            self._line(line)
        first = len(self.lines) - 1
        with self._indented(f"while {self._resumes_in(loop.body)}resume == 0 and {condition}:"):
            self._check_for_stop()
            self._statements(loop.body)
            for line in steps:
                self._line(line)
        self._loops |= dict.fromkeys(_calls(loop.body), (first, len(self.lines)))

    def _resumable_call(self, stmt: _Call) -> None:
        with self._running():
            given = self._frame_for(stmt)
            save, indent = len(self.lines), "    " * self._depth
            self._pass_frame(given)
            self._line(f"S[FRAME], S[CALLEE] = frame, {self._callee(stmt.version)}")
            self._line("return CALLING")
        with self._indented(f"if resume == {self._numbers[stmt]}:"):
            self._line("resume = 0")
            self._sites[stmt] = _Site(save, len(self.lines), indent)
            if not self._keep_memory(stmt):
                self._line("int_top = frame")


def _frame_lines(live: dict[str, bool], number: int) -> tuple[list[str], list[str]]:
    """Those that save the locals, and those that restore them."""
    save = [f"frame, int_top = int_top, int_top + {_HEADER + 1 + len(live)}", "if int_top > int_limit:"]
    save += ["    return FULL", f"I[frame + 2] = {number}"]
    restore = []
    for slot, (name, is_real) in enumerate({"top": False, **live}.items(), _HEADER):
        place = f"I[frame + {slot}]"
        save.append(f"{place} = {f'float_bits({name})' if is_real else name}")
        restore.append(f"{name} = {f'bits_float({place})' if is_real else place}")
    return save, restore
