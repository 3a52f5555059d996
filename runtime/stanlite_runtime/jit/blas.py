"""Lets machine code call the `dgemm` that SciPy ships. SciPy is not imported until the first call."""

import ctypes
import functools

from stanlite_runtime.jit.builder import Builder
from stanlite_runtime.jit.values import BOOL, Value

SYMBOL = "stanlite.blas"

_LETTERS = {"ta": "i8", "tb": "i8"}
_SIZES = dict.fromkeys(("m", "n", "k", "lda", "ldb", "ldc"), "i32")
_NUMBERS = {"scale": "double", "one": "double"}
_BY_REFERENCE = "\n".join(
    f"%{name}.at = alloca {kind}\nstore {kind} %{name}.value, ptr %{name}.at"
    for name, kind in (_LETTERS | _SIZES | _NUMBERS).items()
)
_NARROWED = "\n".join(f"%{name}.value = trunc i64 %{name} to i32" for name in _SIZES)
# The table is read again after the search, so one that is interrupted leaves the work to our own loops.
_DEFINITION = f"""@{SYMBOL} = external global [2 x ptr]
define internal i1 @blas_product(i1 %ta, i1 %tb, i64 %m, i64 %n, i64 %k, double %scale.value,
  ptr %A, i64 %a, i64 %lda, ptr %B, i64 %b, i64 %ldb, ptr %C, i64 %c, i64 %ldc) nounwind noinline {{
%ta.value = select i1 %ta, i8 {ord("T")}, i8 {ord("N")}
%tb.value = select i1 %tb, i8 {ord("T")}, i8 {ord("N")}
%one.value = fadd double 1.0, 0.0
{_NARROWED}
{_BY_REFERENCE}
%known = load volatile ptr, ptr @{SYMBOL}
%unknown = icmp eq ptr %known, null
br i1 %unknown, label %search, label %ready
search:
%searcher.at = getelementptr ptr, ptr @{SYMBOL}, i64 1
%searcher = load ptr, ptr %searcher.at
call void %searcher()
br label %ready
ready:
%dgemm = load volatile ptr, ptr @{SYMBOL}
%missing = icmp eq ptr %dgemm, null
br i1 %missing, label %decline, label %multiply
decline:
ret i1 false
multiply:
%a.at = getelementptr double, ptr %A, i64 %a
%b.at = getelementptr double, ptr %B, i64 %b
%c.at = getelementptr double, ptr %C, i64 %c
call void %dgemm(ptr %ta.at, ptr %tb.at, ptr %m.at, ptr %n.at, ptr %k.at, ptr %scale.at,
  ptr %a.at, ptr %lda.at, ptr %b.at, ptr %ldb.at, ptr %one.at, ptr %c.at, ptr %ldc.at)
ret i1 true
}}"""


def emit_product(b: Builder, *arguments: Value) -> Value:
    b.declarations[_DEFINITION] = None
    return b.emit(BOOL, f"call i1 @blas_product({', '.join(argument.typed for argument in arguments)})")


@ctypes.CFUNCTYPE(None)  # type: ignore[untyped-decorator]
def _search() -> None:
    from scipy.linalg import cython_blas

    capsule = cython_blas.__pyx_capi__["dgemm"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    name = name_of(capsule)
    if name.count(b" int *") == len(_SIZES):  # A build with 64-bit sizes would misread ours.
        table()[0] = address_of(capsule, name)


@functools.cache
def table() -> "ctypes.Array[ctypes.c_void_p]":
    """What SYMBOL names: the address of `dgemm` once it is known, and of the function that finds it."""
    return (ctypes.c_void_p * 2)(None, ctypes.cast(_search, ctypes.c_void_p))
