import errno
import os
import pickle
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from bcdf import files
from bcdf.errors import InputError
from bcdf.runs.failures import describe_error, is_transient
from bcdf.scenarios.importing import import_table
from tests.scenarios.s3_proxy import CUT, ERROR, RESET, SILENCE, STALL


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


@pytest.mark.slow
@pytest.mark.parametrize("fault", [ERROR, CUT, RESET, STALL])
def test_one_failure_of_s3_is_retried_at_once(s3_bucket, failing_s3, fault):
    files.write_atomic(f"{s3_bucket}/folder/key", b"content")
    with files.open_binary(f"{s3_bucket}/folder/key") as file:
        failing_s3.faults.append(fault)
        assert (file.seek(3), file.read(), file.tell(), failing_s3.faults) == (3, b"tent", 7, [])


@pytest.mark.slow
def test_a_lasting_internal_error_names_s3_and_the_key_and_counts_as_passing(
    s3_bucket, failing_s3, monkeypatch
):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    key = f"{s3_bucket}/folder/key"
    files.write_atomic(key, b"content")
    with files.open_binary(key) as opened:
        failing_s3.faults.extend([ERROR] * 1000)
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


@pytest.mark.slow
@pytest.mark.parametrize("fault", [CUT, RESET, STALL])
def test_a_body_that_never_arrives_whole_is_a_lost_connection(s3_bucket, failing_s3, monkeypatch, fault):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    key = f"{s3_bucket}/folder/key"
    files.write_atomic(key, b"content")
    with files.open_binary(key) as opened:
        failing_s3.faults.extend([fault] * 1000)
        calls = [files.read_bytes, files.list_names, files.file_sizes, files.file_digest]
        for call in [*calls, lambda _: opened.read(3), lambda _: opened.read()]:
            with pytest.raises(ConnectionError) as caught:
                call(key)
            error = pickle.loads(pickle.dumps(caught.value))
            assert is_transient(error)
            assert re.fullmatch(f"{key}: .*S3.*", describe_error(error))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["table.csv", "table.csv.gz", "table.parquet", "table.xlsx"])
def test_a_table_whose_connection_is_lost_is_not_called_damaged(s3_bucket, failing_s3, tmp_path, name):
    pandas = pytest.importorskip("pandas")
    # A parser meets a failed read only in a file that is larger than the first block, of 8 MB.
    random = np.random.default_rng(0)
    frame = pandas.DataFrame(
        random.random((600_000 if name.endswith("parquet") else 2, 2)), columns=["a", "b"]
    )
    write = {"parquet": frame.to_parquet, "xlsx": frame.to_excel}.get(name.rpartition(".")[2], frame.to_csv)
    write(tmp_path / name, index=False)
    if name.endswith("xlsx"):
        with zipfile.ZipFile(tmp_path / name, "a") as workbook:
            workbook.writestr("xl/media/picture.png", random.bytes(9 << 20))
    key = f"{s3_bucket}/{name}"
    files.write_atomic(key, (tmp_path / name).read_bytes())
    failing_s3.only = name
    for whole_reads in range(6):
        failing_s3.faults[:] = [None] * whole_reads + [CUT] * 100
        with pytest.raises(ConnectionError, match=f"lost in the middle of its answer: '{key}'"):
            import_table(key, tmp_path / f"store-{whole_reads}")


@pytest.mark.slow
@pytest.mark.timeout(60)
def test_an_upload_that_is_never_taken_is_a_lost_connection(s3_bucket, failing_s3, monkeypatch):
    monkeypatch.setattr(files, "UPLOAD_SECONDS", 1)
    failing_s3.faults.append(SILENCE)
    with pytest.raises(ConnectionError, match=f"stalled: '{s3_bucket}/key'"):
        files.write_atomic(f"{s3_bucket}/key", b"content")
