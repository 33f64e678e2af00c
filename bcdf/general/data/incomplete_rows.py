"""Scenarios from a table or a store, with incomplete rows refused or dropped."""

from collections.abc import Iterator, Sequence

import numpy as np

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Notice
from bcdf.scenarios.importing import as_store
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store
from bcdf.scenarios.stream import write_stream
from bcdf.scenarios.tables import TableOptions
from bcdf.scenarios.tables.headers import require_column


def complete_rows(
    file: str,
    folder: str,
    columns: Sequence[str] | None,
    *,
    drop: bool,
    drop_option: str,
    options: TableOptions,
    prefix: str,
    emit: Emit,
) -> Store:
    """A store that has `columns`. One that is given directly is checked for gaps later, as it is read."""
    try:
        store = as_store(
            file,
            folder,
            columns=columns,
            empty="nan" if drop else "refuse",
            options=options,
            prefix=prefix,
            emit=emit,
        )
    except InputError as error:
        if "the cell is empty" not in str(error):
            raise
        raise InputError(f"{error} {drop_option} leaves out such rows.") from None
    if not drop:
        return store
    shown = files.redact(file)
    used = [require_column(store.names, name, shown) for name in columns or store.names]
    location = files.join(folder, f"complete-{files.json_digest([store.digest, used])[:16]}.zarr")
    if (complete := Store.find(location)) is None:
        count, mass = 0, 0.0
        for chunk in _complete(store, used, 1.0):
            count += len(chunk.values)
            mass += len(chunk.values) if chunk.probabilities is None else float(chunk.probabilities.sum())
        if count == store.count:
            return store
        if not mass:
            raise InputError(f"{shown}: every scenario has a gap in the columns that are used.")
        names = [store.names[column] for column in used]
        complete = write_stream(location, names, _complete(store, used, mass), emit=emit)
    scaled = ", and scaled the probabilities of the rest to sum to 1" * store.weighted
    text = f"left out {store.count - complete.count:,} of {store.count:,} rows for their gaps{scaled}."
    emit(Notice(f"{shown}: {text}", warning=True))
    return complete


def _complete(store: Store, used: Sequence[int], mass: float) -> Iterator[Chunk]:
    count = 0
    for index in range(store.chunk_count):
        chunk = store.read(index)
        values = chunk.values[:, used]
        if (kept := ~np.isnan(values).any(axis=1)).any():
            yield Chunk(
                count, values[kept], None if chunk.probabilities is None else chunk.probabilities[kept] / mass
            )
            count += int(kept.sum())
