import numpy as np

from bcdf.scenarios.layout import Layout, chunk_rows


def chunk_edges(count, columns, itemsize):
    return Layout((), count, "", chunk_rows(count, columns, itemsize), False, False, "table").edges


def test_known_shapes():
    assert chunk_edges(20_000, 53, 1) == (0, 20_000)
    assert chunk_edges(20_001, 53, 1) == (0, 10_001, 20_001)
    assert chunk_edges(300_000, 53, 1) == (0, 75_000, 150_000, 225_000, 300_000)


def test_chunks_are_equal_even_and_bounded():
    random = np.random.default_rng(1)
    for _ in range(300):
        count, columns = int(10 ** random.uniform(0, 8)), int(10 ** random.uniform(0, 3.7))
        itemsize = int(random.choice([1, 4, 8]))
        rows = np.diff(chunk_edges(count, columns, itemsize))
        assert rows.sum() == count
        assert (rows[:-1] == rows[0]).all()
        assert 0 < rows[-1] <= rows[0] <= min(131_072, 2**25 // (columns * itemsize))
        assert count <= 20_000 or len(rows) % 2 == 0
