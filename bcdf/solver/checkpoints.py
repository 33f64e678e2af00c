"""States kept in a folder, so that a search can go on after its process has ended.

A file is `bcdf-checkpoint <SHA-256 of the rest>`, a line of JSON, and a Zstandard frame of .npy arrays.
Every format version keeps those two lines, so that a newer file can be told from a damaged one.
"""

import hashlib
import io
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import Zstd

from bcdf import files
from bcdf.errors import DamagedDataError, InputError
from bcdf.events import Emit, Notice, ignore
from bcdf.solver.state import State

FORMAT_VERSION = 1
KEPT = 3  # of each problem

_NAME = re.compile(r"(?P<problem>[0-9a-f]{16})-(?P<number>\d{6,})\.ckpt")


@dataclass(frozen=True)
class Checkpoint:
    fingerprint: str
    state: State
    notes: Mapping[str, Any]  # the caller's own JSON data, such as the time spent so far


def encode(checkpoint: Checkpoint) -> bytes:
    data, arrays = checkpoint.state.pack()
    header = {
        "format_version": FORMAT_VERSION,
        "fingerprint": checkpoint.fingerprint,
        "notes": dict(checkpoint.notes),
        "state": data,
        "arrays": list(arrays),
    }
    buffer = io.BytesIO()
    for array in arrays.values():
        np.save(buffer, array, allow_pickle=False)
    # A cut is mostly zeros, so compressing costs no more than it saves in writing.
    body = json.dumps(header).encode() + b"\n" + Zstd(level=1).encode(buffer.getbuffer())
    return _first_line(body) + b"\n" + body


def read_checkpoint(location: files.Location) -> Checkpoint:
    first_line, _, body = files.read_bytes(location).partition(b"\n")
    if first_line != _first_line(body):
        raise DamagedDataError(f"The checkpoint {location} is damaged: it fails its checksum.")
    second_line, _, frame = body.partition(b"\n")
    header = json.loads(second_line)
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"The checkpoint {location} has format version {header['format_version']}, and this bcdf reads "
            f"up to {FORMAT_VERSION}. Upgrade bcdf, or start afresh."
        )
    buffer = io.BytesIO(Zstd().decode(frame))
    arrays = {name: np.load(buffer, allow_pickle=False) for name in header["arrays"]}
    return Checkpoint(header["fingerprint"], State.unpack(header["state"], arrays), header["notes"])


def _first_line(body: bytes) -> bytes:
    return b"bcdf-checkpoint " + hashlib.sha256(body).hexdigest().encode()


class Checkpoints:
    """The newest checkpoints of one problem, in a folder that may also hold those of others."""

    def __init__(self, folder: files.Location, fingerprint: str) -> None:
        self._folder = folder
        self._fingerprint = fingerprint
        self._problem = hashlib.sha256(fingerprint.encode()).hexdigest()[:16]

    def save(self, state: State, notes: Mapping[str, Any] | None = None) -> None:
        earlier = self._own()
        name = f"{self._problem}-{max(earlier, default=0) + 1:06d}.ckpt"
        content = encode(Checkpoint(self._fingerprint, state, notes or {}))
        files.write_atomic(files.join(self._folder, name), content)
        for number in sorted(earlier, reverse=True)[KEPT - 1 :]:
            files.remove(earlier[number])

    def load(self, emit: Emit = ignore) -> Checkpoint | None:
        """The newest whole checkpoint of this problem, or None. Each damaged one gives a warning."""
        own = self._own()
        for number in sorted(own, reverse=True):
            try:
                checkpoint = read_checkpoint(own[number])
            except DamagedDataError as error:
                then = "Starting again." if number == min(own) else "Going back to the one before."
                emit(Notice(f"{error} {then}", warning=True))
                continue
            if checkpoint.fingerprint == self._fingerprint:
                return checkpoint
        if len(self._all()) > len(own):
            emit(
                Notice(
                    f"The checkpoints in {self._folder} are of another problem or other data: not resumed."
                )
            )
        return None

    def clear(self) -> None:
        """Remove this problem's checkpoints."""
        for location in self._own().values():
            files.remove(location)

    def clear_others(self) -> None:
        """Remove those of other problems, and what killed writers left. Only for a folder's one writer."""
        for name in files.list_names(self._folder):
            found = _NAME.fullmatch(name)
            if (found and found["problem"] != self._problem) or (
                files.is_temporary(name) and ".ckpt" in name
            ):
                files.remove(files.join(self._folder, name))

    def _all(self) -> list[re.Match[str]]:
        return [found for name in files.list_names(self._folder) if (found := _NAME.fullmatch(name))]

    def _own(self) -> dict[int, str]:
        own = (found for found in self._all() if found["problem"] == self._problem)
        return {int(found["number"]): files.join(self._folder, found[0]) for found in own}
