"""A set of scenarios in two parts: one for the optimiser, and one that is held out for a validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store
from bcdf.scenarios.stream import write_stream

_BLOCK = 65_536  # rows that are drawn from together, so that the choice does not depend on a store's chunks


@dataclass(frozen=True)
class Holdout:
    place: str  # its config key
    share: float
    takes_latest: bool  # or else rows at random, with a fixed seed
    overlap: int = 0  # the rows before the latest that share a period with them, and go to neither part

    def part(self, whole: Store, names: Sequence[str], held_out: bool, folder: str, emit: Emit) -> Store:
        """The columns `names` of one of the two parts, as a store under `folder`."""
        held = round(self.share * whole.count)
        if held < 1 or whole.count - held - self.overlap < 1:
            side = "hold out" if held < 1 else "optimise on"
            raise InputError(
                f"{self.place} = {self.share:g} leaves none of the {whole.count:,} rows to {side}."
            )
        which = f"the latest {held:,}" if self.takes_latest else f"{held:,} at random"
        text = f"{self.place}: held out {which} of {whole.count:,} rows."
        text += f" The {self.overlap:,} before them overlap them, and are in neither part." * bool(
            self.overlap
        )
        text += " The probabilities of each part were scaled to sum to 1." * whole.weighted
        emit(Notice(text, warning=whole.weighted))
        made_of = [whole.digest, list(names), self.share, self.takes_latest, self.overlap, held_out]
        location = files.join(folder, f"part-{files.json_digest(made_of)[:16]}.zarr")
        if (found := Store.find(location)) is not None:
            return found
        columns, mass = [whole.names.index(name) for name in names], 1.0
        if whole.weighted:
            parts = (chunk.probabilities for chunk in self._chunks(whole, columns, held_out, 1.0))
            if not (mass := sum(float(part.sum()) for part in parts if part is not None)):
                raise InputError(f"{self.place}: one of the two parts has no probability.")
        return write_stream(location, names, self._chunks(whole, columns, held_out, mass), emit=emit)

    def _chunks(self, whole: Store, columns: Sequence[int], held_out: bool, mass: float) -> Iterator[Chunk]:
        count = 0
        for chunk in map(whole.read, range(whole.chunk_count)):
            rows = chunk.first_row + np.arange(len(chunk.values))
            if (kept := self._is_in_part(rows, whole.count, held_out)).any():
                probabilities = None if chunk.probabilities is None else chunk.probabilities[kept] / mass
                yield Chunk(count, chunk.values[kept][:, columns], probabilities)
                count += int(kept.sum())

    def _is_in_part(self, rows: NDArray[np.int_], count: int, held_out: bool) -> NDArray[np.bool_]:
        if self.takes_latest:
            first_held = count - round(self.share * count)
            return rows >= first_held if held_out else rows < first_held - self.overlap
        starts, is_held = range(rows[0] // _BLOCK * _BLOCK, rows[-1] + 1, _BLOCK), []
        for start in starts:
            end = min(start + _BLOCK, count)
            ranks = np.random.default_rng(start).permutation(end - start)
            is_held.append(ranks < round(self.share * end) - round(self.share * start))
        return np.concatenate(is_held)[rows - starts[0]] == held_out
