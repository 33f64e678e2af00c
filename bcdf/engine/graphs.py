"""A pass as a Dask task for each chunk, for blocks that only Dask can compute or hold."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

from dask import annotate, delayed

from bcdf.engine.base import Pass
from bcdf.engine.failure import attempt
from bcdf.engine.native import one_thread
from bcdf.engine.sources import ArraySource


def block_graphs(source: ArraySource, owners: Sequence[str] = ()) -> list[Any]:
    """A task for each chunk, which gives the list of its blocks: softly pinned, if each has an owner."""
    graphs = []
    for index in range(source.chunk_count):
        blocks = source.blocks(index)
        with annotate(workers=[owners[index]], allow_other_workers=True) if owners else nullcontext():
            graphs.append(delayed(_listed, pure=False)(*blocks))
    return graphs


def chunk_graphs(readable: ArraySource, supplied: Sequence[Any]) -> list[Any]:
    """A task for each chunk, which prepares it from a task or future of its supplied blocks."""
    prepare = delayed(partial(_prepare, readable), name="bcdf-prepare", pure=False)
    return [prepare(index, blocks) for index, blocks in enumerate(supplied)]


def pass_graphs(chunks: Sequence[Any], work: Pass[Any]) -> list[Any]:
    on_chunk = delayed(work.on_chunk, pure=False)
    return [on_chunk(chunk, index) for index, chunk in enumerate(chunks)]


def _listed(*blocks: Any) -> list[Any]:
    return list(blocks)


def _prepare(readable: ArraySource, index: int, supplied: Sequence[Any]) -> Any:
    with one_thread():
        return attempt(readable.load, index, supplied)
