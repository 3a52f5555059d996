"""Dense linear algebra on flat memory, with adjoints.

Matrices are stored by column. A routine named `x_forward` or `x_reverse` follows the calling convention of
the library's primitives; the others are their building blocks.
"""
