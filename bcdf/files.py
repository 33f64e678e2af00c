"""Files at a location: a local path or an s3:// URL. Importing this imports neither Zarr nor fsspec."""

import errno
import functools
import hashlib
import io
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import xxhash

from bcdf.errors import InputError

Location = str | os.PathLike[str]

# The S3 client times its reads, but would wait for ever for a server that does not take an upload.
UPLOAD_SECONDS = 120
_SLOWEST_UPLOAD = 50_000  # bytes a second, for which a large upload gets more time

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_TEMPORARY = re.compile(r"\..+\.[0-9a-f]{12}\.tmp")
_STALLED = "The connection to S3 stalled"
_CUT_SHORT = "The connection to S3 was lost in the middle of its answer"


def is_remote(location: Location) -> bool:
    return _SCHEME.match(os.fspath(location)) is not None


def redact(location: Location) -> str:
    """The location as a message may show it: a URL loses its user, password and query."""
    text = os.fspath(location)
    scheme = _SCHEME.match(text)
    if scheme is None:
        return text
    rest = text[scheme.end() :]
    # An AWS secret may hold a slash, so a password runs to the last @. A key may hold an @ too.
    user, at, after = rest.rpartition("@")
    if at and (":" in user.partition("/")[0] or "/" not in user):
        rest = after
    return scheme.group() + rest.partition("?")[0]


def absolute(location: Location) -> str:
    """The location in a form that means the same in any working folder."""
    if is_remote(location):
        return os.fspath(location).rstrip("/")
    return os.path.abspath(Path(location).expanduser())  # noqa: PTH100 (resolve() would follow links)


def join(location: Location, *parts: str) -> str:
    if is_remote(location):
        return "/".join([os.fspath(location).rstrip("/"), *parts])
    return str(Path(location, *parts))


def exists(location: Location) -> bool:
    if not is_remote(location):
        return Path(location).exists()
    with _s3(location) as s3:
        return bool(s3.exists(location))


def is_folder(location: Location) -> bool:
    if not is_remote(location):
        return Path(location).is_dir()
    with _s3(location) as s3:
        return bool(s3.isdir(location))


def open_binary(location: Location) -> BinaryIO:
    """A seekable file for reading. Raises FileNotFoundError if there is none."""
    if not is_remote(location):
        return Path(location).open("rb")
    with _s3(location) as s3:
        file = s3.open(location, "rb", block_size=8 << 20)
    return _S3Reader(_S3File(file, location), 1 << 16)


def read_bytes(location: Location) -> bytes:
    """Raises FileNotFoundError if there is no such file."""
    if not is_remote(location):
        return Path(location).read_bytes()
    with _s3(location) as s3:
        return s3.cat_file(location)


def write_atomic(location: Location, data: bytes | str) -> None:
    """Replace a file whole or not at all, creating its folders. Text is written as UTF-8."""
    content = data.encode() if isinstance(data, str) else data
    if is_remote(location):
        with _s3(location) as s3:
            seconds = UPLOAD_SECONDS + len(content) / _SLOWEST_UPLOAD
            s3.pipe_file(location, content, timeout=seconds)  # an object appears whole or not at all
        return
    path = Path(location)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def is_temporary(name: str) -> bool:
    """Whether a file name is one that a killed `write_atomic` leaves behind."""
    return _TEMPORARY.fullmatch(name) is not None


def list_names(location: Location) -> list[str]:
    """The sorted names of the files and folders directly in a folder; none if there is no such folder."""
    try:
        if not is_remote(location):
            return sorted(path.name for path in Path(location).iterdir())
        with _s3(location) as s3:
            inside = os.fspath(location).removeprefix("s3://").rstrip("/") + "/"
            keys = s3.ls(location, detail=False)
        return sorted({key[len(inside) :].rstrip("/") for key in keys if key.startswith(inside)} - {""})
    except (FileNotFoundError, NotADirectoryError):
        return []


def file_sizes(location: Location) -> dict[str, int]:
    """The size of every file under a folder, by its relative path with forward slashes."""
    if is_remote(location):
        inside = os.fspath(location).removeprefix("s3://").rstrip("/") + "/"
        with _s3(location) as s3:
            found = s3.find(location, detail=True)
        return {key[len(inside) :]: info["size"] for key, info in found.items() if key.startswith(inside)}
    sizes = {}
    for path in Path(location).rglob("*"):
        with suppress(FileNotFoundError):  # another process renamed it meanwhile
            if path.is_file():
                sizes[path.relative_to(location).as_posix()] = path.stat().st_size
    return sizes


def remove(location: Location) -> None:
    """Remove a file, if it is there."""
    if not is_remote(location):
        Path(location).unlink(missing_ok=True)
        return
    with suppress(FileNotFoundError), _s3(location) as s3:
        s3.rm_file(location)


def remove_tree(location: Location) -> None:
    """Remove a folder and all that it holds, if it is there."""
    if is_remote(location):
        # Key by key: s3fs would read a * or [ in the location as a pattern, and delete an emptied bucket.
        for name in file_sizes(location):
            remove(join(location, name))
        return
    with suppress(FileNotFoundError):
        shutil.rmtree(location)


def file_digest(location: Location) -> str:
    """A 32-digit hex digest of a file's bytes, read in bounded memory."""
    digest = xxhash.xxh3_128()
    with open_binary(location) as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def json_digest(data: Any) -> str:
    """A 32-digit hex digest of JSON data, whatever the order of its keys."""
    text = json.dumps(data, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class _S3File(io.RawIOBase):
    """An object that is open for reading. Its later requests fail in the same way as the first."""

    def __init__(self, file: Any, location: Location) -> None:
        self._file, self._location = file, location
        self.failure: OSError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return int(self._file.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        with self._request():
            return int(self._file.readinto(buffer))

    def readall(self) -> bytes:
        with self._request():
            return bytes(self._file.read())

    def close(self) -> None:
        self._file.close()
        super().close()

    @contextmanager
    def _request(self) -> Iterator[None]:
        try:
            with _s3(self._location):
                yield
        except OSError as error:
            self.failure = error
            raise


class _S3Reader(io.BufferedReader):
    """Parsers take a failed read for a damaged file. At the end of a `with` block, the true cause wins."""

    def __init__(self, file: _S3File, buffer_size: int) -> None:
        super().__init__(file, buffer_size)
        self._file = file

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        if (failure := self._file.failure) and isinstance(error, Exception) and error is not failure:
            raise failure from None


@contextmanager
def _s3(location: Location) -> Iterator[Any]:
    """The S3 file system. Missing credentials come out as InputError, and failures as OSError with the URL.

    Transient ones, such as a lost connection or S3's own internal errors, are a ConnectionError. s3fs has
    already repeated the request by then.
    """
    url, shown = os.fspath(location), redact(location)
    if not url.startswith("s3://"):
        raise InputError(f"{shown}: a location must be a local path or an s3:// URL.")
    if shown != url:
        raise InputError(
            f"{shown}: leave credentials and queries out of the URL. "
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
        )
    try:
        import aiohttp
        import s3fs
        from botocore import exceptions, parsers
    except ImportError:
        raise InputError(f"{shown}: s3:// needs the s3fs package. Install bcdf[s3].") from None
    settings = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    try:
        yield _file_system(s3fs.S3FileSystem, os.getpid(), settings)
    except (exceptions.NoCredentialsError, exceptions.PartialCredentialsError, exceptions.ProfileNotFound):
        raise InputError(
            f"{shown}: no AWS credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
        ) from None
    except exceptions.ParamValidationError:
        raise InputError(f"{shown}: not a valid bucket and key.") from None
    except (TimeoutError, exceptions.ReadTimeoutError):
        raise ConnectionError(errno.EIO, _STALLED, shown) from None
    except IndexError as error:
        # An open file of s3fs looks for the number of a timeout, which has none.
        if not isinstance(error.__context__, TimeoutError):
            raise
        raise ConnectionError(errno.EIO, _STALLED, shown) from None
    except (
        aiohttp.ClientPayloadError,
        exceptions.IncompleteReadError,
        exceptions.ResponseStreamingError,
        parsers.ResponseParserError,
    ):
        raise ConnectionError(errno.EIO, _CUT_SHORT, shown) from None
    except (
        ConnectionError,
        aiohttp.ClientError,
        exceptions.ConnectionError,
        exceptions.HTTPClientError,
    ) as error:
        raise ConnectionError(errno.EIO, f"S3 cannot be reached ({type(error).__name__})", shown) from None
    except FileNotFoundError as error:
        reason = "No such bucket" if "bucket does not exist" in str(error) else "No such file"
        raise FileNotFoundError(errno.ENOENT, reason, shown) from None
    except PermissionError as error:
        raise PermissionError(errno.EACCES, str(error), shown) from None
    except OSError as error:
        if not isinstance(error.__cause__, exceptions.ClientError):
            raise
        answer = error.__cause__.response
        status, code = answer["ResponseMetadata"]["HTTPStatusCode"], answer["Error"].get("Code", "")
        reason = f"S3 answered {status} {code}: {answer['Error'].get('Message', '')}".rstrip(". ")
        if status in (429, 500, 502, 503, 504) or code in ("RequestTimeout", "OperationAborted"):
            raise ConnectionError(errno.EIO, reason, shown) from None
        raise OSError(errno.EINVAL, reason, shown) from None


@functools.lru_cache(maxsize=4)
def _file_system(factory: Any, process: int, settings: tuple[tuple[str, str], ...]) -> Any:
    """One client for each process and AWS environment. It keeps no listings, as others write there too."""
    return factory(use_listings_cache=False, skip_instance_cache=True)
