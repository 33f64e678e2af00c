"""A sum over chunks that has the same bits however the chunks are shared among workers.

Results are combined along one fixed binary tree over the chunk numbers. A worker combines the whole
subtrees inside its share, so it returns a number of results that is logarithmic in its chunks.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Subtree(NamedTuple, Generic[T]):
    first: int
    size: int
    value: T


def shares(chunks: range, weights: Sequence[int]) -> list[range]:
    """Split `chunks` into one run for each weight, of proportional length. Some runs may be empty."""
    whole = sum(weights)
    ends = (-(-len(chunks) * weight // whole) for weight in accumulate(weights, initial=0))
    return [chunks[start:stop] for start, stop in pairwise(ends)]


def merge(subtrees: Iterable[Subtree[T]], combine: Callable[[T, T], T]) -> list[Subtree[T]]:
    """Join consecutive subtrees wherever they are siblings."""
    stack: list[Subtree[T]] = []
    for right in subtrees:
        while stack and stack[-1].size == right.size and stack[-1].first % (2 * right.size) == 0:
            left = stack.pop()
            right = Subtree(left.first, 2 * left.size, combine(left.value, right.value))
        stack.append(right)
    return stack


def total(subtrees: Iterable[Subtree[T]], combine: Callable[[T, T], T]) -> T:
    """Combine the subtrees of all chunks, given in chunk order."""
    first, *rest = merge(subtrees, combine)
    value = first.value
    for subtree in rest:
        value = combine(value, subtree.value)
    return value
