"""The bcdf command, in a process that meets a fault at a chosen moment: FAULT MOMENT N ARGUMENTS...

FAULT is a signal, which goes to the whole process group as a terminal's Ctrl-C does, or FULL, after which no
file can grow beyond 1,000 bytes. MOMENT is the Nth `pass`, the Nth report of `progress` through chunks, the
Nth file of a `store`, a `checkpoint` or a `result` just before it takes its final name, or the name of a file
that is opened for the Nth time.
"""

import os
import resource
import signal
import sys
from itertools import count

from bcdf.cli.main import main
from bcdf.events import PassDone, Progress
from bcdf.runs.progress import ProgressDisplay


def run(fault, moment, number, *arguments):
    seen = count(1)

    def reach(now):
        if now == moment and next(seen) == int(number):
            if fault == "FULL":
                resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
            elif fault == "SIGSTOP":
                os.kill(os.getpid(), signal.SIGSTOP)
            else:
                os.killpg(0, signal.Signals[fault])

    def audit(event, paths):
        if event == "open" and "." in moment:
            reach(str(paths[0]).rpartition("/")[2])
        if event in ("os.rename", "os.link"):
            source = str(paths[0])
            for folder, now in {
                "stores": "store",
                "checkpoints": "checkpoint",
                ".publishing": "result",
            }.items():
                if f"/{folder}/" in source:
                    reach(now)

    show = ProgressDisplay.emit

    def emit(display, event):
        show(display, event)
        if isinstance(event, PassDone):
            reach("pass")
        if isinstance(event, Progress):
            reach("progress")

    ProgressDisplay.emit = emit
    sys.addaudithook(audit)
    return main(arguments)


if __name__ == "__main__":
    sys.exit(run(*sys.argv[1:]))
