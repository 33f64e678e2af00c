"""A chunk as bytes.

Zarr encodes every chunk and writes the arrays' metadata, so any Zarr reader opens a store. Reading
goes straight from the file into one array: Zarr's reader copies each chunk several times, and takes
a missing chunk for zeros.
"""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from bcdf import files
from bcdf.scenarios.layout import ArrayLayout

_CRC_BYTES = 4  # the CRC-32C that ends each chunk, for other readers
_BLOCK_BYTES = 512 << 10  # hashed while it is still in the processor's cache


def encode(array: ArrayLayout, block: np.ndarray) -> bytes:
    written: dict[str, Any] = {}
    _create(array, written, array.chunk_shape)[: len(block)] = block
    return written[array.key(0).removeprefix(f"{array.name}/")].to_bytes()


def metadata(array: ArrayLayout) -> bytes:
    """The array's zarr.json."""
    written: dict[str, Any] = {}
    _create(array, written, array.shape)
    return written["zarr.json"].to_bytes()


def checksum(stored: bytes) -> int:
    return xxhash.xxh3_64_intdigest(stored)


def content_digest(block: np.ndarray) -> str:
    """Names the numbers in a C-contiguous block, however they are compressed."""
    return xxhash.xxh3_128_hexdigest(block.data.cast("B"))


def fetch(location: str) -> tuple[np.ndarray, int]:
    """A file's bytes in a writable array, and their checksum."""
    if files.is_remote(location):
        content = files.read_bytes(location)
        return np.frombuffer(content, np.uint8).copy(), checksum(content)
    digest = xxhash.xxh3_64()
    with Path(location).open("rb", buffering=0) as file:
        stored = np.empty(os.fstat(file.fileno()).st_size, np.uint8)
        view, done = stored.data, 0
        while size := file.readinto(view[done : done + _BLOCK_BYTES]):
            digest.update(view[done : done + size])
            done += size
    return stored[:done], digest.intdigest()


def decode(array: ArrayLayout, stored: np.ndarray, rows: int) -> np.ndarray:
    """The first `rows` rows of a chunk whose checksum was right. Zarr pads the last chunk."""
    dtype = np.dtype(array.dtype).newbyteorder("<")
    content = stored[:-_CRC_BYTES]
    if array.compressed:
        from numcodecs import blosc

        expanded = np.empty(math.prod(array.chunk_shape) * dtype.itemsize, np.uint8)
        blosc.decompress(content, expanded)
        content = expanded
    return content.view(dtype).reshape(array.chunk_shape)[:rows].astype(array.dtype, copy=False)


def _create(array: ArrayLayout, written: dict[str, Any], shape: tuple[int, ...]) -> Any:
    import zarr
    from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec

    lz4 = [BloscCodec(cname="lz4", clevel=5, shuffle="noshuffle")] if array.compressed else []
    return zarr.create_array(
        zarr.storage.MemoryStore(written),
        shape=shape,
        chunks=array.chunk_shape,
        dtype=array.dtype,
        serializer=BytesCodec(endian="little"),
        compressors=[*lz4, Crc32cCodec()],
        fill_value=0,
        dimension_names=("scenario", "name")[: len(shape)],
        zarr_format=3,
        config={"write_empty_chunks": True},
    )
