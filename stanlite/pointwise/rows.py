"""The rows of the tape, and the code that writes them.

| kind | first | second | others |
| --- | --- | --- | --- |
| a piece: its site, from 1 | its label | its pass | its count, the label of its branch, its value |
| `SUM` | a node | a node | |
| `SCALE` | a node | | the factor, as the value |
| `ROOT` | a node that is added to the likelihood | | |
| `JOIN` | a label | a label | |
| `PASS` of a loop | the pass around it | the first row after it | the loop's number, as the count |

Row 0 stands for nothing. Its first entry is the number of rows that were needed.
"""

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Var
from stanlite_runtime.context import DIM

KIND, FIRST, SECOND, COUNT, CONTROL, VALUE, WEIGHT = range(7)
WIDTH = 7
SUM, SCALE, ROOT, JOIN, PASS = range(-1, -6, -1)


class Rows:
    def __init__(self, build: Builder) -> None:
        self.build = build
        self._capacity = build.let("whole", build.load(ir.POINT, build.load(ir.CONTEXT, DIM)))
        self._tape = build.allocate("tape", True, build.multiply(self._capacity, WIDTH))
        self._length = build.cell("rows", 0)
        self.add(0, 0)

    def length(self) -> Atom:
        return self.build.read(self._length)

    def put(self, row: Atom, column: int, value: Atom, add: bool = False) -> None:
        self.build.emit(ir.Store(self._tape, self._place(row, column), self.build.real(value), add=add))

    def add(
        self, kind: int, first: Atom, second: Atom = 0, *, count: Atom = 0, control: Atom = 0, value: Atom = 0
    ) -> Atom:
        """A full tape writes over its last row."""
        build, length = self.build, self.length()
        row = build.let("min", length, build.add(self._capacity, -1))
        for column, entry in enumerate((kind, first, second, count, control, value, int(kind == ROOT))):
            self.put(row, column, entry)
        build.emit(ir.Write(self._length, build.add(length, 1)))
        return row

    def finish(self) -> None:
        """Hands each row's weight on to the nodes that it adds up, and gives the tape to Python."""
        build, length = self.build, self.length()
        build.span = None
        # The last row of a full tape is a mixture of rows, whose entries could point anywhere.
        kept = build.let("select", build.let("<=", length, self._capacity), length, 1)
        with build.loop(kept) as step:
            row = build.let("-", build.add(kept, -1), step)
            kind, weight = self._get(row, KIND), self._get(row, WEIGHT)
            is_sum, is_scale, is_root = (build.let("==", kind, float(each)) for each in (SUM, SCALE, ROOT))
            used = build.all(build.truth(weight), build.let("or", build.let("or", is_sum, is_scale), is_root))
            with build.when(used):
                share = build.multiply(weight, build.let("select", is_scale, self._get(row, VALUE), 1.0))
                for column in (FIRST, SECOND):
                    self.put(build.let("whole", self._get(row, column)), WEIGHT, share, add=True)
        self.put(0, FIRST, length)
        build.emit(ir.Notify(None, self._tape, build.multiply(kept, WIDTH)))

    def _place(self, row: Atom, column: int) -> Atom:
        return self.build.add(self.build.multiply(row, WIDTH), column)

    def _get(self, row: Atom, column: int) -> Var:
        return self.build.load(self._tape, self._place(row, column))
