"""Stan in Python, with no C++ toolchain."""
