"""The functions of `stanlite_runtime.packs`, as instructions."""

from stanlite_runtime.jit.builder import Builder
from stanlite_runtime.jit.operations import Operation
from stanlite_runtime.jit.values import FLOAT, INT, LLVM_TYPES, PACK, REALS, Value, constant
from stanlite_runtime.packs import HALF_PACK
from stanlite_runtime.packs import PACK as LANES

_TYPE, _HALF = LLVM_TYPES[PACK], f"<{HALF_PACK} x double>"


def _halves(b: Builder, memory: Value, offset: Value, gap: Value) -> tuple[str, str]:
    first = b.emit(REALS, f"getelementptr nusw double, {memory.typed}, {offset.typed}")
    return first.typed, b.emit(REALS, f"getelementptr nusw double, {first.typed}, {gap.typed}").typed


def _lanes(start: int, count: int) -> str:
    return f"<{count} x i32> <{', '.join(f'i32 {start + i}' for i in range(count))}>"


def _pack_at(b: Builder, memory: Value, offset: Value, gap: Value) -> Value:
    low, high = (b.emit(PACK, f"load {_HALF}, {at}, align 8").text for at in _halves(b, memory, offset, gap))
    return b.emit(PACK, f"shufflevector {_HALF} {low}, {_HALF} {high}, {_lanes(0, LANES)}")


def _put_pack(b: Builder, memory: Value, offset: Value, gap: Value, pack: Value) -> None:
    for start, at in zip((0, HALF_PACK), _halves(b, memory, offset, gap), strict=True):
        half = b.emit(PACK, f"shufflevector {pack.typed}, {_TYPE} poison, {_lanes(start, HALF_PACK)}")
        b.do(f"store {_HALF} {half.text}, {at}, align 8")


def _from_lane(b: Builder, pack: Value, first: Value) -> Value:
    numbers = ", ".join(constant(float(lane)).typed for lane in range(LANES))
    kept = b.emit(PACK, f"fcmp ole {b.widen(first, PACK).typed}, <{numbers}>")
    return b.emit(
        PACK, f"select <{LANES} x i1> {kept.text}, {pack.typed}, {b.widen(constant(-0.0), PACK).typed}"
    )


def _pack_sum(b: Builder, pack: Value) -> Value:
    name = f"@llvm.vector.reduce.fadd.v{LANES}f64"
    b.declarations[f"declare double {name}(double, {_TYPE})"] = None
    return b.emit(FLOAT, f"call reassoc double {name}(double -0.0, {pack.typed})")


OPERATIONS = {
    "spread": Operation((PACK,), lambda b, pack: pack),
    "pack_at": Operation((REALS, INT, INT), _pack_at, cheap=False),
    "put_pack": Operation((REALS, INT, INT, PACK), _put_pack, cheap=False),
    "from_lane": Operation((PACK, INT), _from_lane),
    "pack_sum": Operation((PACK,), _pack_sum),
}
