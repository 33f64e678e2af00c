"""The runner's progress, warnings and errors, as a caller in Python expects them."""

import re
import warnings
from collections.abc import Iterable
from types import TracebackType
from typing import Self

from bcdf.api.display import NotebookProgress, in_notebook
from bcdf.errors import InputError
from bcdf.events import Event, Notice
from bcdf.report.text import log_text
from bcdf.runs.config.from_python import SavedFrames
from bcdf.runs.progress import ProgressDisplay

_FLAG = re.compile(
    r"(?<![^\s`(])--(out|set|fresh|warm-start|count|seed|scenarios|level|weights|attachments|allow-changed)\b"
)


class Messages:
    """Surrounds one call. Its data frames are saved in `folder`, and removed again if the input is bad."""

    def __init__(self, folder: str, progress: bool) -> None:
        self.frames = SavedFrames(folder, self.emit)
        self._display: NotebookProgress | ProgressDisplay | None = None
        if progress:
            self._display = NotebookProgress() if in_notebook() else ProgressDisplay(quiet=False)
        self._warnings: list[str] = []

    def emit(self, event: Event) -> None:
        if isinstance(event, Notice) and event.warning:
            self.warn([event.text])
        elif self._display:
            self._display.emit(Notice(self._reworded(event.text)) if isinstance(event, Notice) else event)

    def warn(self, texts: Iterable[str]) -> None:
        """They are given at the end, so that a filter that makes errors of them cannot cost the result."""
        self._warnings += (log_text(self._reworded(text)) for text in texts)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._display:
            self._display.close()
        if isinstance(error, InputError):
            error.args = (self._reworded(str(error)),)
            self.frames.discard()
        for text in dict.fromkeys(self._warnings):
            warnings.warn(text, stacklevel=3)  # the line that called bcdf

    def _reworded(self, text: str) -> str:
        """With arguments in place of flags, and data frames in place of the files that hold them."""
        for location, key in self.frames.keys.items():
            text = text.replace(location, f"{key} (a data frame)")
        return _FLAG.sub(lambda flag: "overrides" if flag[1] == "set" else flag[1].replace("-", "_"), text)
