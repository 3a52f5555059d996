"""The text of one LLVM function, written an instruction at a time."""

from collections.abc import Iterable, Mapping, Sequence

from stanlite_runtime.jit.values import (
    BOOL,
    FLOAT,
    INT,
    LLVM_TYPES,
    PACK,
    Kind,
    Unsupported,
    Value,
    constant,
    field_kind,
    widest,
    zero,
)

_HIGH_BITS, _LOW_BITS = 0x4530000080000000, 0x4330000000000000  # Of 2^84 + 2^63, and of 2^52.
_NONE: Mapping[str, str] = {}


class Builder:
    """Instructions, blocks and local variables.

    A local lives in a stack slot, which LLVM turns into registers. That costs it time for each slot, so
    `known` forwards values within the code that their assignment dominates, and a slot that is never
    loaded is left out.
    """

    def __init__(self, declarations: dict[str, None], kinds: dict[str, Kind], exact: bool) -> None:
        self.declarations = declarations
        self.kinds = kinds
        self.widened = False  # A local's type changed, so the text is void and must be written again.
        self.exact = exact  # Each operator is rounded by itself, in the written order.
        self.access = ""  # Metadata that ties a memory access to the `simd` loops round it.
        self.converts_in_halves = False  # Whether such a loop takes ints to floats in two halves.
        self.known: dict[str, Value] = {}
        self.stand_ins: dict[str, str] = {}  # Locals whose reads and writes go to another for now.
        self.block = "entry"
        self.reachable = True
        self._lines: list[str] = []
        self._stores: dict[str, list[int]] = {}
        self.loaded: dict[str, None] = {}
        self._clears: list[tuple[int, str]] = []
        self._count = 0

    def fresh(self) -> str:
        self._count += 1
        return f"t{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def emit(self, kind: Kind, instruction: str) -> Value:
        name = "%" + self.fresh()
        self._lines.append(f"{name} = {instruction}")
        return Value(kind, name)

    def start(self, block: str) -> None:
        self._lines.append(block + ":")
        self.block, self.reachable = block, True

    def end(self, terminator: str) -> None:
        self._lines.append(terminator)
        self.reachable = False

    def jump(self, block: str) -> bool:
        """Go to `block`, and say whether anything can."""
        reachable = self.reachable
        if reachable:
            self.end(f"br label %{block}")
        return reachable

    def branch(self, condition: Value, then: str, otherwise: str) -> None:
        self.end(f"br {condition.typed}, label %{then}, label %{otherwise}")

    def select(self, condition: Value, then: Value, otherwise: Value) -> Value:
        kind = widest(then.kind, otherwise.kind)
        then, otherwise = self.widen(then, kind), self.widen(otherwise, kind)
        return self.emit(kind, f"select {condition.typed}, {then.typed}, {otherwise.typed}")

    def widen(self, value: Value, kind: Kind) -> Value:
        if value.kind == kind:
            return value
        if widest(value.kind, kind) != kind:
            raise Unsupported(f"expected {kind}, found {value.kind}")
        if kind == PACK:
            vector = LLVM_TYPES[PACK]
            first = self.emit(PACK, f"insertelement {vector} poison, {self.widen(value, FLOAT).typed}, i32 0")
            lanes = vector.replace("double", "i32")
            return self.emit(PACK, f"shufflevector {first.typed}, {vector} poison, {lanes} zeroinitializer")
        if value.literal is not None:
            return constant(float(value.literal))
        if value.kind == INT and self.access and self.converts_in_halves:
            return self._in_halves(value)
        opcode = "zext" if kind == INT else "uitofp" if value.kind == BOOL else "sitofp"
        return self.emit(kind, f"{opcode} {value.typed} to {LLVM_TYPES[kind]}")

    def _in_halves(self, n: Value) -> Value:
        """The nearest float, by steps that AVX2 has for vectors. Each half is put in the last bits of a float."""
        high = self.emit(INT, f"xor {self.emit(INT, f'lshr {n.typed}, 32').typed}, {_HIGH_BITS}")
        low = self.emit(INT, f"or {self.emit(INT, f'and {n.typed}, {2**32 - 1}').typed}, {_LOW_BITS}")
        rest = self.emit(
            FLOAT, f"fsub {self._recast(high, FLOAT).typed}, {constant(2.0**84 + 2.0**63 + 2.0**52).text}"
        )
        return self.emit(FLOAT, f"fadd {rest.typed}, {self._recast(low, FLOAT).text}")

    def truth(self, value: Value) -> Value:
        if value.kind == BOOL:
            return value
        if value.kind == FLOAT:
            return self.emit(BOOL, f"fcmp une {value.typed}, 0.0")
        return self.emit(BOOL, f"icmp ne {self.widen(value, INT).typed}, 0")

    def hidden_zero(self) -> Value:
        """An int that LLVM cannot know to be zero, and that costs nothing if it is not used."""
        self.declarations["@hidden_zero = private externally_initialized global i64 0"] = None
        return self.emit(INT, "load i64, ptr @hidden_zero, !invariant.load !{}")

    def pack(self, struct_type: str, parts: Sequence[Value]) -> str:
        whole = "zeroinitializer"
        for position, part in enumerate(parts):
            field = self._recast(part, field_kind(part.kind, position))
            whole = self.emit(part.kind, f"insertvalue {struct_type} {whole}, {field.typed}, {position}").text
        return whole

    def unpack(self, struct_type: str, whole: Value, position: int, kind: Kind) -> Value:
        field = self.emit(field_kind(kind, position), f"extractvalue {struct_type} {whole.text}, {position}")
        return self._recast(field, kind)

    def _recast(self, value: Value, kind: Kind) -> Value:
        return (
            value if value.kind == kind else self.emit(kind, f"bitcast {value.typed} to {LLVM_TYPES[kind]}")
        )

    def read(self, name: str) -> Value:
        name = self.stand_ins.get(name, name)
        if name in self.known:
            return self.known[name]
        kind = self.kinds.setdefault(name, BOOL)
        self.loaded[name] = None
        return self.emit(kind, f'load {LLVM_TYPES[kind]}, ptr %"{name}.slot"')

    def write(self, name: str, value: Value) -> None:
        name = self.stand_ins.get(name, name)
        kind = self.kinds.setdefault(name, value.kind)
        if widest(kind, value.kind) != kind:
            kind = self.kinds[name] = value.kind
            self.widened = True
        value = self.known[name] = self.widen(value, kind)
        self._stores.setdefault(name, []).append(len(self._lines))
        self._lines.append(f'store {value.typed}, ptr %"{name}.slot"')

    def clear(self, name: str) -> None:
        """Set a local to zero, whatever its type turns out to be."""
        self._clears.append((len(self._lines), name))
        self._lines.append("")

    def forget(self, names: Iterable[str]) -> None:
        for name in names:
            self.known.pop(self.stand_ins.get(name, name), None)

    def known_of(self, names: Iterable[str]) -> dict[str, Value]:
        actual = (self.stand_ins.get(name, name) for name in names)
        return {name: self.known[name] for name in actual if name in self.known}

    def text(
        self, start: Sequence[str] = (), homes: Mapping[str, str] = _NONE, firsts: Mapping[str, str] = _NONE
    ) -> str:
        """The blocks, after the instructions `start`.

        `homes` has an instruction that gives the address of each local that lives outside the function, and `firsts`
        the first value of a local that does not start at zero.
        """
        for name, positions in self._stores.items():
            if name not in self.loaded and name not in homes:
                for position in positions:
                    self._lines[position] = ""
        for position, name in self._clears:
            if name in self.loaded:
                self._lines[position] = f'store {zero(self.kinds[name]).typed}, ptr %"{name}.slot"'
        own = {name: LLVM_TYPES[self.kinds[name]] for name in self.loaded if name not in homes}
        slots = [f'%"{name}.slot" = alloca {type_}' for name, type_ in own.items()]
        places = [
            f'%"{name}.slot" = {homes[name]}' for name in {**self.loaded, **self._stores} if name in homes
        ]
        stores = [
            f'store {type_} {firsts.get(name) or zero(self.kinds[name]).text}, ptr %"{name}.slot"'
            for name, type_ in own.items()
        ]
        return "\n".join(["entry:", *slots, *start, *places, *stores, *filter(None, self._lines)])
