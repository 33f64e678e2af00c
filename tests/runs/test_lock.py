import errno
import json
import os
import time

import pytest

from bcdf import files
from bcdf.runs import lock
from bcdf.runs.lock import FolderInUseError, Holder, is_locked, locked


def claim_from_elsewhere(folder, seconds):
    holder = Holder("elsewhere", 7, "another machine", time.time() + seconds)
    holder.write(files.join(folder, ".lock", "theirs.json"))


def claims(folder):
    return files.list_names(files.join(folder, ".lock"))


@pytest.mark.parametrize("place", ["disk", pytest.param("s3", marks=pytest.mark.slow)])
def test_one_holder_at_a_time(place, request, tmp_path):
    folder = str(tmp_path) if place == "disk" else request.getfixturevalue("s3_bucket") + "/out"
    for _ in range(2):
        with locked(folder) as check:
            with pytest.raises(FolderInUseError, match="in use by another run"), locked(folder):
                pass
            check()


@pytest.mark.slow
def test_another_machines_lease_holds_until_it_ends(s3_bucket):
    claim_from_elsewhere(s3_bucket, 60)
    with pytest.raises(FolderInUseError, match=r"process 7 on elsewhere.*within 60 s"), locked(s3_bucket):
        pass
    assert claims(s3_bucket) == ["theirs.json"]
    claim_from_elsewhere(s3_bucket, -1)
    with locked(s3_bucket):
        assert "theirs.json" not in claims(s3_bucket)
    assert claims(s3_bucket) == []


@pytest.mark.slow
def test_a_lease_is_renewed_while_the_run_is_busy(s3_bucket, monkeypatch):
    from tests.engine.processes import until

    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.4)
    with locked(s3_bucket):
        own = files.join(s3_bucket, ".lock", *claims(s3_bucket))
        first = json.loads(files.read_bytes(own))["expires"]
        until(lambda: json.loads(files.read_bytes(own))["expires"] > first + 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("rival_has_finished", [False, True])
def test_a_run_that_was_cut_off_for_longer_than_its_lease_may_not_write(
    s3_bucket, monkeypatch, rival_has_finished
):
    with locked(s3_bucket) as check:
        later = time.time() + 2 * lock.LEASE_SECONDS
        monkeypatch.setattr(lock.time, "time", lambda: later)
        if rival_has_finished:
            with locked(s3_bucket):
                pass
        else:
            claim_from_elsewhere(s3_bucket, 60)
        with pytest.raises(FolderInUseError, match="took over"):
            check()


@pytest.mark.parametrize("refusal", [errno.ENOSYS, errno.ENOLCK])
def test_with_no_flock_a_lease_holds_the_folder_and_outlives_no_crash(tmp_path, monkeypatch, refusal):
    def unsupported(*_):
        raise OSError(refusal, os.strerror(refusal))

    monkeypatch.setattr("fcntl.flock", unsupported)
    folder = str(tmp_path)
    assert not is_locked(folder)
    with locked(folder):
        assert is_locked(folder)
    claim_from_elsewhere(folder, 60)
    assert is_locked(folder)
    claim_from_elsewhere(folder, -1)  # what a machine that crashed a minute ago leaves
    with locked(folder) as check:
        check()
    assert claims(folder) == ["probe"]
