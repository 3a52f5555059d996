"""What LLVM is told about how to vectorise an innermost loop."""

import ast


def loop_hints(loop: ast.For, simd: bool) -> list[str]:
    return ['!"llvm.loop.interleave.count", i32 1']
