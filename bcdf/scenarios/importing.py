"""Turning a table into a store."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Emit, Event, Notice, ignore
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store
from bcdf.scenarios.stream import write_stream
from bcdf.scenarios.tables import NumberStream, TableOptions, open_numbers
from bcdf.scenarios.tables.opening import reading_of
from bcdf.scenarios.tables.options import ALWAYS_RECORDED, DETECT
from bcdf.scenarios.tables.rows import Empty
from bcdf.scenarios.tables.source import open_bytes
from bcdf.version import __version__

# An import records the version of the reader that made it, as "rules". For a store with an earlier one, or
# none, the start of the file is read again: that is all of a text file of up to about 60 MB.
_READER_VERSION = 2
_CHUNKS_RECHECKED = 16


def import_table(
    file: files.Location,
    location: files.Location,
    *,
    columns: Sequence[str] | None = None,
    empty: Empty = "nan",
    options: TableOptions = DETECT,
    prefix: str = "--",
    emit: Emit = ignore,
) -> Store:
    """Write a table's numbers as a store, in bounded memory. A table that is refused leaves nothing.

    Importing the same file in the same way again returns the store that is there.

    Parameters
    ----------
    file : str or path-like
        The table: a local path or an ``s3://`` URL.
    location : str or path-like
        Where the store goes: a new or empty folder.
    columns : sequence of str, optional
        The columns to import, in this order. By default, all but the labels and the weights.
    empty : {"nan", "refuse"}, default "nan"
        Whether a missing value is stored as NaN or is an error.
    options : TableOptions, optional
        What is known of the format. The rest is detected.
    prefix : str, default "--"
        How messages name an option: "--" gives ``--decimal``.
    emit : callable, optional
        Receives the reader's notices, and the progress.

    Returns
    -------
    Store

    Raises
    ------
    InputError
        If the table cannot be read, or the location holds something else.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from bcdf.scenarios.importing import import_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "losses.csv").write_text("north,south\\n1,4\\n3,-1\\n")
    ...     store = import_table(f"{folder}/losses.csv", f"{folder}/losses.zarr")
    ...     store.read(0).values.tolist()
    [[1.0, 4.0], [3.0, -1.0]]
    """
    job = _Import(file, _recipe(file, columns, empty, options), prefix, emit)
    return job.find(location) or job.write(location)


def as_store(
    file_or_store: files.Location,
    folder: files.Location,
    *,
    columns: Sequence[str] | None = None,
    empty: Empty = "nan",
    options: TableOptions = DETECT,
    prefix: str = "--",
    emit: Emit = ignore,
) -> Store:
    """Open a store as it is, with all its columns; or import a table under `folder`, unless it is there.

    Parameters
    ----------
    file_or_store : str or path-like
        A table or a store: a local path or an ``s3://`` URL.
    folder : str or path-like
        Where imported tables are kept, each under a name made from its content and these arguments.
    columns : sequence of str, optional
        The columns to import, in this order. By default, all but the labels and the weights.
    empty : {"nan", "refuse"}, default "nan"
        Whether a missing value is stored as NaN or is an error.
    options : TableOptions, optional
        What is known of the format. The rest is detected.
    prefix : str, default "--"
        How messages name an option: "--" gives ``--decimal``.
    emit : callable, optional
        Receives the reader's notices, and the progress.

    Returns
    -------
    Store

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from bcdf.scenarios.importing import as_store
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "losses.csv").write_text("north,south\\n1,4\\n3,-1\\n")
    ...     store = as_store(f"{folder}/losses.csv", folder)
    ...     store == as_store(f"{folder}/losses.csv", folder) == as_store(store.location, folder)
    True
    """
    if files.is_folder(file_or_store):
        # The other options describe a file's layout. These change the scenarios, so must not be lost.
        if unused := [option for option in options.recipe if option not in ALWAYS_RECORDED]:
            reading = reading_of(file_or_store, options, prefix, emit)
            raise InputError(
                f"{reading.file} is a store, so {reading.key(unused[0])} has no use. "
                "Give it when the table is imported."
            )
        given = Store.open(file_or_store)
        repeat_import_notices(given, emit)
        return given
    job = _Import(file_or_store, _recipe(file_or_store, columns, empty, options), prefix, emit)
    stem = files.join(folder, f"table-{files.json_digest([job.recipe, __version__])[:16]}")
    if (store := job.find(f"{stem}.zarr")) is not None:
        return store
    # A store that is there, and was not accepted, is from an earlier reader. It is left as it is.
    location = f"{stem}-{_READER_VERSION}.zarr" if job.made(f"{stem}.zarr") else f"{stem}.zarr"
    return job.find(location) or job.write(location)


def recording(notices: list[tuple[str, bool]], file: files.Location, emit: Emit) -> Emit:
    """A listener that also adds each notice to `notices`, without the file's name, which may change."""

    def record(event: Event) -> None:
        if isinstance(event, Notice):
            notices.append((event.text.removeprefix(f"{files.redact(file)}: "), event.warning))
        emit(event)

    return record


def repeat_notices(notices: Iterable[Sequence[Any]], file: files.Location, emit: Emit) -> None:
    """Say again what `recording` kept, since a table that is not read again is still read that way."""
    for text, warning in notices:
        emit(Notice(f"{files.redact(file)}: {text}", warning))


def repeat_import_notices(store: Store, emit: Emit) -> None:
    """For a store that the user gives. Its warnings were given at its import, and are now assumptions."""
    for text, _ in store.attributes.get("notices", ()):
        emit(Notice(f"{files.redact(store.location)}, when it was imported: {text}"))


def import_options(store: Store) -> TableOptions:
    """The options that a store was imported with. They are the defaults if it was not imported."""
    return TableOptions(**store.attributes.get("import", {}).get("options", {}))


def _recipe(file: files.Location, columns: Sequence[str] | None, empty: Empty, options: TableOptions) -> dict:
    """All that decides what an import gives."""
    with open_bytes(reading_of(file, options, "", ignore)):  # for its messages on a file that cannot be read
        digest = files.file_digest(file)
    chosen = None if columns is None else list(columns)
    return {"file_digest": digest, "columns": chosen, "empty": empty, "options": options.recipe}


@dataclass(frozen=True)
class _Import:
    file: files.Location
    recipe: dict
    prefix: str
    emit: Emit

    def made(self, location: files.Location) -> Store | None:
        """The store at a location, if it was made from this file in this way."""
        store = Store.find(location)
        return store if store is not None and store.attributes.get("import") == self.recipe else None

    def find(self, location: files.Location) -> Store | None:
        """That store, if it holds what the file gives. The file's notices hold for this run too."""
        if (store := self.made(location)) is None:
            return None
        notices = [tuple(notice) for notice in store.attributes["notices"]]
        if store.attributes.get("rules") != _READER_VERSION:
            current: list[tuple[str, bool]] = []
            stream = self._open(current, ignore)
            counts = [len(chunk.values) for chunk in itertools.islice(stream, _CHUNKS_RECHECKED)]
            whole = len(counts) < _CHUNKS_RECHECKED
            if stream.names != store.names or (whole and sum(counts) != store.count):
                return None
            notices = current if whole else list(dict.fromkeys(notices + current))
        repeat_notices(notices, self.file, self.emit)
        return store

    def write(self, location: files.Location) -> Store:
        shown = files.redact(self.file)
        notices: list[tuple[str, bool]] = []
        stream, failed_lookups = self._open(notices, self.emit), dict[str, tuple[int, str]]()

        def chunks() -> Iterator[Chunk]:
            yield from stream
            failed_lookups.update(stream.failed_lookups)
            if files.file_digest(self.file) != self.recipe["file_digest"]:
                raise InputError(f"{shown} changed while it was being read. Try again when it is complete.")

        name = PurePath(shown).name
        attributes = {"file": name, "import": self.recipe, "notices": notices, "rules": _READER_VERSION}
        attributes["failed_lookups"] = failed_lookups  # like the notices, they are known only at the end
        try:
            return write_stream(location, stream.names, chunks(), attributes=attributes, emit=self.emit)
        except InputError:
            store = self.made(location)
            if store is None or store.attributes.get("rules") != _READER_VERSION:
                raise
            return store  # another process finished the same import meanwhile

    def _open(self, notices: list[tuple[str, bool]], emit: Emit) -> NumberStream:
        columns, empty = self.recipe["columns"], self.recipe["empty"]
        options = TableOptions(**self.recipe["options"])
        record = recording(notices, self.file, emit)
        return open_numbers(self.file, columns, empty=empty, options=options, prefix=self.prefix, emit=record)
