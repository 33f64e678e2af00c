"""Stores for tests."""

import itertools

import numpy as np

from bcdf.scenarios.writer import StoreWriter


def sample(dtype="float32", rows=20_003, seed=0):
    """Enough rows for two chunks, of which the last is short."""
    random = np.random.default_rng(seed)
    return (random.normal(size=(rows, 3)) if dtype != "uint8" else random.poisson(0.05, (rows, 3))).astype(
        dtype
    )


def start(location, values, probabilities=None, **options):
    """A writer and the receipts of all its chunks, not yet published."""
    names = [f"n{column}" for column in range(values.shape[1])]
    weighted = probabilities is not None
    writer = StoreWriter.create(location, names, len(values), values.dtype, weighted=weighted, **options)
    receipts = [
        writer.write(index, values[a:b], probabilities[a:b] if weighted else None)
        for index, (a, b) in enumerate(itertools.pairwise(writer.edges))
    ]
    return writer, receipts


def write(location, values, probabilities=None, **options):
    writer, receipts = start(location, values, probabilities, **options)
    return writer.publish(receipts)


def values_of(store):
    return np.concatenate([store.read(index).values for index in range(store.chunk_count)])
