import errno
import json
from itertools import count

import numpy as np
import pytest

from bcdf import files
from bcdf.errors import DamagedDataError, InputError
from bcdf.runs import folder
from tests.runs.deals import published

OLD = ({"format_version": 1, "objective": 1.0}, {"a.csv": b"old a", "gone.csv": b"old"})
NEW = ({"format_version": 1, "objective": 2.0}, {"a.csv": b"new a", "b.csv": b"new b"})


def fail_at(monkeypatch, owner, name, number, error):
    real, calls = getattr(owner, name), count(1)

    def failing(*arguments):
        if next(calls) == number:
            raise error
        return real(*arguments)

    monkeypatch.setattr(owner, name, failing)


def test_a_result_replaces_the_files_of_the_one_before_and_no_others(tmp_path):
    (tmp_path / "mine.csv").write_text("mine")
    folder.publish(str(tmp_path), *OLD)
    folder.publish(str(tmp_path), *NEW)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "b.csv", "mine.csv", "result.json"]
    assert folder.read_result(tmp_path / "result.json") == {**NEW[0], "files": ["a.csv", "b.csv"]}


@pytest.mark.parametrize("write", [1, 2, 3])
def test_a_disk_that_fills_at_any_write_leaves_the_earlier_result_whole(tmp_path, monkeypatch, write):
    folder.publish(str(tmp_path), *OLD)
    before = published(tmp_path)
    fail_at(monkeypatch, files.os, "fsync", 2 * write - 1, OSError(errno.ENOSPC, "No space left on device"))
    with pytest.raises(OSError, match="No space"):
        folder.publish(str(tmp_path), *NEW)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("move", [1, 2, 3])
def test_publishing_that_was_cut_short_is_finished_by_the_next_run(tmp_path, monkeypatch, move):
    folder.publish(str(tmp_path / "whole"), *NEW)
    folder.publish(str(tmp_path / "cut"), *OLD)
    fail_at(monkeypatch, folder, "_move", move, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        folder.publish(str(tmp_path / "cut"), *NEW)
    folder.finish_publishing(str(tmp_path / "cut"))
    assert published(tmp_path / "cut") == published(tmp_path / "whole")


def test_json_is_strict():
    data = {"gap": np.inf, "values": np.array([1.5, np.nan]), "count": np.int64(3), "ok": np.True_}
    assert json.loads(folder.json_bytes(data)) == {
        "gap": None,
        "values": [1.5, None],
        "count": 3,
        "ok": True,
    }


@pytest.mark.parametrize(
    ("content", "kind", "message"),
    [
        (None, InputError, "holds no result.json"),
        (b'{"format_version": 1', DamagedDataError, "not JSON"),
        (b"\xff\xfe\xfd", DamagedDataError, "not JSON"),
        (b"[1]", InputError, "not written by bcdf"),
        (b'{"format_version": 2}', InputError, "format version 2.*Upgrade"),
    ],
)
def test_a_result_that_cannot_be_read_is_refused(tmp_path, content, kind, message):
    if content:
        (tmp_path / "result.json").write_bytes(content)
    with pytest.raises(kind, match=message):
        folder.read_result(tmp_path)
