import hashlib
import io
import json
import shutil

import numpy as np
import pytest
from numcodecs import Zstd

from bcdf.errors import DamagedDataError, InputError
from bcdf.solver.checkpoints import KEPT, Checkpoints, read_checkpoint
from bcdf.solver.state import State, Warm


def state(passes):
    return State(passes=passes, warm=Warm(np.array([0.1, 1 / 3, -np.inf])))


def saved(folder, count=2, fingerprint="one"):
    checkpoints = Checkpoints(folder, fingerprint)
    for passes in range(1, count + 1):
        checkpoints.save(state(passes), {"seconds": passes / 7})
    return checkpoints


def resealed(body):
    return b"bcdf-checkpoint " + hashlib.sha256(body).hexdigest().encode() + b"\n" + body


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def folder(request, tmp_path):
    return tmp_path if request.param == "disk" else request.getfixturevalue("s3_bucket") + "/checkpoints"


def test_the_newest_comes_back_with_the_same_bits(folder):
    saved(folder, count=5)
    checkpoint = Checkpoints(folder, "one").load()
    assert checkpoint.state.passes == 5
    assert checkpoint.state.warm.w.tobytes() == state(5).warm.w.tobytes()
    assert checkpoint.notes == {"seconds": 5 / 7}


def test_only_the_newest_few_are_kept(tmp_path):
    saved(tmp_path, count=KEPT + 3)
    assert [read_checkpoint(path).state.passes for path in sorted(tmp_path.iterdir())] == [4, 5, 6]


def test_every_flipped_bit_and_every_truncation_is_noticed(tmp_path):
    saved(tmp_path, count=1)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(DamagedDataError, match=path.name):
                read_checkpoint(path)


def test_a_damaged_one_falls_back_to_the_one_before_and_then_to_none(tmp_path):
    checkpoints, events = saved(tmp_path), []
    older, newer = sorted(tmp_path.iterdir())
    newer.write_bytes(newer.read_bytes()[:-1])
    assert checkpoints.load(events.append).state.passes == 1
    assert [(newer.name in event.text, event.warning) for event in events] == [(True, True)]
    older.write_bytes(b"")
    assert checkpoints.load() is None


def test_another_problem_is_not_resumed_even_under_this_ones_file_name(tmp_path):
    saved(tmp_path / "other", count=1, fingerprint="other")
    events = []
    assert Checkpoints(tmp_path / "other", "one").load(events.append) is None
    assert "another problem" in events[0].text
    checkpoints = saved(tmp_path / "own", count=1)
    shutil.copy(*(tmp_path / "other").iterdir(), *(tmp_path / "own").iterdir())
    assert checkpoints.load() is None


def test_clearing_spares_other_problems_and_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    one, other = saved(tmp_path), saved(tmp_path, fingerprint="other")
    one.clear()
    assert one.load() is None
    assert other.load().state.passes == 2
    one.clear_others()
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_newer_format_is_refused_and_not_skipped(tmp_path):
    checkpoints = saved(tmp_path)
    max(tmp_path.iterdir()).write_bytes(resealed(b'{"format_version": 2}\n'))
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        checkpoints.load()


def test_a_pickle_is_not_loaded(tmp_path):
    body = io.BytesIO()
    header = json.dumps({"format_version": 1, "arrays": ["numbers"]}).encode() + b"\n"
    np.save(body, np.array([{}], dtype=object), allow_pickle=True)
    (tmp_path / "file").write_bytes(resealed(header + Zstd().encode(body.getvalue())))
    with pytest.raises(ValueError, match="allow_pickle=False"):
        read_checkpoint(tmp_path / "file")
