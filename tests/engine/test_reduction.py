import operator
from functools import reduce
from itertools import pairwise

import numpy as np
import pytest

from bcdf.engine.base import Subtree, combine_all, merge, shares
from tests.engine.work import IllConditioned, expected, sums, tree_sum


class Bracketed(str):
    def __add__(self, other):
        return Bracketed(f"({self} {other})")


def shared_out(ends):
    leaves = [[Subtree(i, 1, Bracketed(i)) for i in range(*run)] for run in pairwise(ends)]
    return [merge(run, operator.add) for run in leaves]


def test_the_tree_of_seven_chunks():
    assert combine_all(*shared_out([0, 7]), operator.add) == "((((0 1) (2 3)) (4 5)) 6)"


@pytest.mark.parametrize("count", [1, 2, 3, 8, 13, 64, 100])
def test_any_sharing_gives_the_same_brackets(count):
    generator = np.random.default_rng(count)
    for workers in range(1, 40):
        ends = [0, *sorted(generator.integers(0, count + 1, workers - 1)), count]
        subtrees = [subtree for part in shared_out(ends) for subtree in part]
        assert combine_all(subtrees, operator.add) == tree_sum(map(Bracketed, range(count)))


def test_a_share_returns_logarithmically_many_results():
    assert max(len(part) for part in shared_out([0, 1, 1023, 3001])) <= 2 * 11


def test_the_bits_of_the_test_sum_do_depend_on_its_order():
    source = IllConditioned()
    values = [sums(source.load(index)) for index in range(source.chunk_count)]
    by_worker = sum(
        reduce(operator.add, values[run.start : run.stop]) for run in shares(range(23), [1, 1, 1])
    )
    assert len({expected(source), reduce(operator.add, values).tobytes(), by_worker.tobytes()}) == 3


@pytest.mark.parametrize(
    ("chunks", "weights", "lengths"),
    [
        (range(10), [1, 1, 1], [4, 3, 3]),
        (range(12), [1, 3], [3, 9]),
        (range(5, 9), [2, 2], [2, 2]),
        (range(1), [1, 1, 1], [1, 0, 0]),
    ],
)
def test_shares_cover_the_chunks_in_proportion(chunks, weights, lengths):
    runs = shares(chunks, weights)
    assert [len(run) for run in runs] == lengths
    assert [index for run in runs for index in run] == list(chunks)
