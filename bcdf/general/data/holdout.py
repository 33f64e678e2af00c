"""A set of scenarios in two parts: one for the optimiser, and one that is held out for a validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store
from bcdf.scenarios.stream import selected_rows, write_stream
from bcdf.scenarios.tables.headers import require_columns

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
        if self.overlap:
            text += f" The {self.overlap:,} before them overlap them, and are in neither part."
        if whole.weighted:
            text += " The probabilities of each part were scaled to sum to 1."
        emit(Notice(text, warning=whole.weighted))
        made_of = [whole.digest, list(names), self.share, self.takes_latest, self.overlap, held_out]
        location = files.join(folder, f"part-{files.json_digest(made_of)[:16]}.zarr")
        if (found := Store.find(location)) is not None:
            return found
        columns, mass = require_columns(whole.names, names, self.place), 1.0
        is_kept = partial(self._is_in_part, count=whole.count, held_out=held_out)
        if whole.weighted:
            parts = (chunk.probabilities for chunk in selected_rows(whole, columns, is_kept))
            if not (mass := sum(float(part.sum()) for part in parts if part is not None)):
                raise InputError(f"{self.place}: one of the two parts has no probability.")
        return write_stream(location, names, selected_rows(whole, columns, is_kept, mass), emit=emit)

    def _is_in_part(self, chunk: Chunk, count: int, held_out: bool) -> NDArray[np.bool_]:
        rows = chunk.first_row + np.arange(len(chunk.values))
        if self.takes_latest:
            first_held = count - round(self.share * count)
            return rows >= first_held if held_out else rows < first_held - self.overlap
        starts, is_held = range(rows[0] // _BLOCK * _BLOCK, rows[-1] + 1, _BLOCK), []
        for start in starts:
            end = min(start + _BLOCK, count)
            ranks = np.random.default_rng(start).permutation(end - start)
            is_held.append(ranks < round(self.share * end) - round(self.share * start))
        return np.concatenate(is_held)[rows - starts[0]] == held_out
