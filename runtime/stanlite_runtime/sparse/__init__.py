"""The supernodal Cholesky factor of a sparse matrix.

A supernode is a run of columns with one pattern below the diagonal. Supernode s has the columns from
`first[s]` up to `first[s + 1]` and the ascending rows `rows[start[s]:start[s + 1]]`, which begin with its own
columns. Its values are a dense block, stored by column from `block[s]`. `owner[j]` is column j's supernode.
"""
