import errno
import os
import pickle
import subprocess
import sys
import threading
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from bcdf import files
from bcdf.errors import InputError
from bcdf.runs.failures import describe_error, is_transient


def test_files_are_written_listed_and_removed(folder):
    assert (files.exists(folder), files.list_names(folder)) == (False, [])
    first = files.join(folder, "a.json")
    files.write_atomic(first, "old")
    files.write_atomic(first, "né")
    files.write_atomic(files.join(folder, "inner", "b"), b"12345")
    files.write_atomic(files.join(folder + "2", "kept"), b"")
    assert files.read_bytes(first) == "né".encode()
    assert files.list_names(folder) == ["a.json", "inner"]
    assert files.file_sizes(folder) == {"a.json": 3, "inner/b": 5}
    assert (files.is_folder(folder), files.is_folder(first), files.list_names(first)) == (True, False, [])
    for _ in range(2):
        files.remove(first)
    with pytest.raises(FileNotFoundError):
        files.read_bytes(first)
    for _ in range(2):
        files.remove_tree(folder)
    assert not files.exists(folder)
    assert files.list_names(folder + "2") == ["kept"]


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    files.write_atomic(tmp_path / "result", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*/result'"):
        files.write_atomic(tmp_path / "result", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result", "old")]


def test_a_digest_follows_the_content_only(folder, tmp_path):
    content = bytes(range(256)) * 5000
    locations = [files.join(folder, "a"), tmp_path / "b", tmp_path / "c"]
    for location, data in zip(locations, [content, content, content[:-1] + b"x"], strict=True):
        files.write_atomic(location, data)
    a, b, c = map(files.file_digest, locations)
    assert a == b != c
    assert files.json_digest({"a": 1, "b": (2,)}) == files.json_digest({"b": [2], "a": 1})
    assert files.json_digest({"a": 1}) != files.json_digest({"a": "1"})


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("s3://key:se/cr@et@bucket/a", "s3://bucket/a"),
        ("s3://token@bucket/a?Signature=abc", "s3://bucket/a"),
        ("s3://bucket/runs@2026/a", "s3://bucket/runs@2026/a"),
        ("/data/a:b@c?", "/data/a:b@c?"),
    ],
)
def test_redact(location, shown):
    assert files.redact(location) == shown


def test_unusable_urls_are_refused_without_their_secrets(monkeypatch):
    with pytest.raises(InputError, match="leave credentials") as refusal:
        files.exists("s3://key:hunter2@bucket/a")
    assert "hunter2" not in str(refusal.value)
    with pytest.raises(InputError, match="local path or an s3:// URL"):
        files.read_bytes("gs://bucket/a")
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(InputError, match=r"bcdf\[s3\]"):
        files.exists("s3://bucket/a")


@pytest.mark.slow
def test_missing_credentials_are_named(s3_bucket, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(InputError, match="no AWS credentials"):
        files.read_bytes(f"{s3_bucket}/a")


@pytest.mark.slow
def test_importing_is_light():
    code = "import sys, bcdf.scenarios.importing; print({'zarr', 'fsspec', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.fixture
def failing_s3(s3_bucket, s3_server, monkeypatch):
    """Put a proxy before S3, which answers 500 InternalError for as long as this list has items."""
    failures = []

    class Proxy(BaseHTTPRequestHandler):
        def answer(self):
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if failures and failures.pop():
                error = b"<Error><Code>InternalError</Code><Message>Please try again.</Message></Error>"
                status, headers, body = 500, {"Content-Length": len(error)}, error
            else:
                with closing(HTTPConnection(s3_server.removeprefix("http://"))) as s3:
                    s3.request(self.command, self.path, sent, self.headers)
                    reply = s3.getresponse()
                    status, headers, body = reply.status, reply.headers, reply.read()
            self.send_response_only(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

        do_GET = do_HEAD = do_PUT = do_DELETE = answer

    files.write_atomic(f"{s3_bucket}/folder/key", b"content")
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{proxy.server_port}")
        yield failures
        proxy.shutdown()


@pytest.mark.slow
def test_one_internal_error_of_s3_is_retried_at_once(s3_bucket, failing_s3):
    with files.open_binary(f"{s3_bucket}/folder/key") as file:
        failing_s3.append(True)
        assert (file.seek(3), file.read(), file.tell(), failing_s3) == (3, b"tent", 7, [])


@pytest.mark.slow
def test_a_lasting_internal_error_names_s3_and_the_key_and_counts_as_passing(
    s3_bucket, failing_s3, monkeypatch
):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    key = f"{s3_bucket}/folder/key"
    with files.open_binary(key) as opened:
        failing_s3.extend([True] * 1000)
        calls = [files.exists, files.is_folder, files.read_bytes, files.list_names, files.file_sizes]
        calls += [files.remove, files.file_digest, lambda _: opened.read(3), lambda _: opened.read()]
        for call in calls:
            with pytest.raises(ConnectionError) as caught:
                call(key)
            error = pickle.loads(pickle.dumps(caught.value))  # as it comes from a worker
            assert (is_transient(error), describe_error(error).startswith(f"{key}: S3 answered 500")) == (
                True,
                True,
            )
