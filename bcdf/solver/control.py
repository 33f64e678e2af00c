"""How a caller watches and stops a step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bcdf.events import Emit, ignore

if TYPE_CHECKING:
    from bcdf.solver.state import State


@dataclass(frozen=True)
class Control:
    """A step asks `should_stop` before each pass. On a reason it returns early, with `State.stopped` set."""

    emit: Emit = ignore
    should_stop: Callable[[], str | None] = lambda: None
    save: Callable[["State"], None] | None = None  # gets a state to resume from, while a long step runs
    save_seconds: float = 60.0
