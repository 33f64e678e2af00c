"""What an error means: how to say it, and whether trying again could help."""

import errno

from bcdf.errors import ClusterError, InputError, NumericalError
from bcdf.report.text import log_text

_RETRY_ERRNOS = (errno.EAGAIN, errno.EBUSY, errno.EIO, errno.ESTALE, errno.ENETUNREACH, errno.EHOSTUNREACH)
_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class RunError(RuntimeError):
    """A run that cannot go on, for a reason that is not in its input."""


def is_transient(error: BaseException) -> bool:
    """Whether it is transient, as a lost cluster, connection or network disk is, and a full disk is not."""
    from bcdf.engine.waiting import ClusterLostError

    if isinstance(error, ClusterLostError | ConnectionError | TimeoutError):
        return True
    return isinstance(error, OSError) and error.errno in _RETRY_ERRNOS


def describe_error(error: BaseException) -> str:
    """One message, with no secret in it."""
    if isinstance(error, KeyboardInterrupt):
        text = f"Stopped: {str(error) or 'interrupted'}. Run the same command to go on."
    elif isinstance(error, InputError | ClusterError | NumericalError | RunError):
        text = str(error)
    elif isinstance(error, OSError):
        text = f"{error.filename}: {error.strerror}." if error.filename and error.strerror else str(error)
        if error.errno in _FULL_ERRNOS:
            text += " Earlier results are untouched. Make room, and run the same command again."
    elif isinstance(error, MemoryError):
        text = "Out of memory. Lower cluster.cache or cluster.threads, and run the same command again."
    else:
        text = f"Unexpected {type(error).__name__}: {error}\nRun the command with --debug to see where."
    return log_text(text)
