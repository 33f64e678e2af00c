"""The folder of a recomputation: dated runs, the pointer to the last good one, and the stores they share."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, islice
from pathlib import Path

from bcdf import files
from bcdf.errors import InputError
from bcdf.report.exhibits import Result
from bcdf.runs import folder
from bcdf.runs.folder import RunFolder
from bcdf.scenarios.manifest import MANIFEST, UNFINISHED

CONFIRMED = "confirmed.json"  # when a recomputation last found `latest` to be of the current inputs

_DATED = re.compile(r"\d{4}-\d\d-\d\dT\d{6}Z(_\d+)?")
_NAMED_BY_DIGEST = re.compile(r"(.+-)?[0-9a-f]{12,}(\.zarr)?")


@dataclass(frozen=True)
class History:
    home: str

    def folder(self, name: str) -> RunFolder:
        """Checkpoints are shared too, so that a run resumes the one before it that did not finish."""
        return replace(RunFolder.at(self.home), location=files.join(self.home, "runs", name))

    def names(self) -> list[str]:
        """The dated runs, newest first."""
        listed = files.list_names(files.join(self.home, "runs"))
        return sorted(filter(_DATED.fullmatch, listed), reverse=True)

    def new_name(self) -> str:
        now, taken = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H%M%SZ"), self.names()
        return next(name for n in count(1) if (name := now if n == 1 else f"{now}_{n}") not in taken)

    def result(self, name: str) -> Result | None:
        try:
            return folder.read_document(files.join(self.folder(name).location, folder.RESULT))
        except InputError:
            return None

    def latest(self) -> str | None:
        pointer = folder.read_document(files.join(self.home, folder.LATEST))
        return pointer["run"].removeprefix("runs/") if pointer else None

    def confirmed(self) -> str | None:
        """When the latest run was last solved or found up to date, in UTC, if that is on record."""
        with suppress(InputError):
            note = folder.read_document(files.join(self.home, CONFIRMED))
            if note and note.get("run") == f"runs/{self.latest()}":
                return note.get("at")
        return None

    def move_latest(self, name: str) -> None:
        """Point `latest` at a run that answers the current inputs, and note the time."""
        pointer = {"format_version": folder.FORMAT_VERSION, "run": f"runs/{name}"}
        if self.latest() != name:
            files.write_atomic(files.join(self.home, folder.LATEST), folder.json_bytes(pointer))
        now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        with suppress(OSError):  # the result then only looks older than it is
            files.write_atomic(files.join(self.home, CONFIRMED), folder.json_bytes({**pointer, "at": now}))
        if not files.is_remote(self.home):
            new = Path(self.home, ".latest.new")
            with suppress(OSError):  # latest.json is what counts, and not every file system has links
                new.unlink(missing_ok=True)
                new.symlink_to(Path("runs", name), target_is_directory=True)
                new.replace(Path(self.home, "latest"))

    def prune_stores(self, keep: int) -> list[str]:
        """Remove the stores that bcdf wrote here and that none of the last `keep` solved runs reads."""
        saved = (self.result(name) for name in self.names())
        solved = (result for result in saved if result and result["status"] == "solved")
        newest = [self.result(self.latest() or ""), *islice(solved, keep)]
        used = {Path(store).name for result in newest if result for store in result["stores"]}
        stores = RunFolder.at(self.home).stores
        unused = [name for name in files.list_names(stores) if _NAMED_BY_DIGEST.fullmatch(name)]
        unused = [name for name in unused if name not in used]
        for name in unused:
            _remove_store(files.join(stores, name))
        return unused


def _remove_store(location: str) -> None:
    """In such an order that a kill leaves a half-written store, which a later run may write again."""
    files.write_atomic(files.join(location, UNFINISHED), "This scenario store is being removed.\n")
    for name in sorted(files.file_sizes(location), key=lambda name: name != MANIFEST):
        if name != UNFINISHED:
            files.remove(files.join(location, name))
    for name in files.list_names(location):
        if name != UNFINISHED:
            files.remove_tree(files.join(location, name))
    files.remove_tree(location)
