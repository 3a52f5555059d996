"""Where a factor is not zero. The matrix is given by rows, as `columns[pointers[i]:pointers[i + 1]]`, all below i."""

from stanlite_runtime.subset import Ints, routine


@routine
def elimination_tree(n: int, pointers: Ints, columns: Ints, parent: Ints, ancestor: Ints) -> None:
    """Liu's algorithm. A root's parent is n."""
    for i in range(n):
        parent[i] = n
        ancestor[i] = n
        for p in range(pointers[i], pointers[i + 1]):
            j = columns[p]
            while j < i:
                above = ancestor[j]
                ancestor[j] = i
                if above == n:
                    parent[j] = i
                j = above


@routine
def postorder(n: int, parent: Ints, place: Ints, size: Ints) -> None:
    """Give each node a place just after its descendants. `place` and `size` have n + 1 zeros."""
    for j in range(n):
        size[j] += 1
        size[parent[j]] += size[j]
    size[n] = n
    # Once a node is placed, its `size` becomes the end of the room left for its children.
    for j in range(n - 1, -1, -1):
        end = size[parent[j]]
        size[parent[j]] = end - size[j]
        place[j] = end - 1
        size[j] = end - 1


@routine
def column_counts(n: int, pointers: Ints, columns: Ints, parent: Ints, counts: Ints, seen: Ints) -> None:
    """Row i of the factor is the union of the tree's paths from its entries up to i."""
    for i in range(n):
        counts[i] = 1
        seen[i] = i
        for p in range(pointers[i], pointers[i + 1]):
            j = columns[p]
            while seen[j] != i:
                seen[j] = i
                counts[j] += 1
                j = parent[j]


@routine
def supernode_rows(
    n: int, pointers: Ints, columns: Ints, owner: Ints, parent: Ints, end: Ints, rows: Ints, seen: Ints
) -> None:
    """The same walk on the tree of supernodes. `end` begins as `start`."""
    for i in range(n):
        own = owner[i]
        seen[own] = i
        rows[end[own]] = i
        end[own] += 1
        for p in range(pointers[i], pointers[i + 1]):
            s = owner[columns[p]]
            while seen[s] != i:
                seen[s] = i
                rows[end[s]] = i
                end[s] += 1
                s = parent[s]
