import json
import pickle
import shutil

import numpy as np
import pytest
import zarr

from bcdf import files
from bcdf.errors import DamagedDataError, InputError
from bcdf.scenarios.store import Store, verify_store
from tests.scenarios.stores import sample, start, values_of, write
from tests.shared import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
def test_what_was_written_is_read(folder, tmp_path, dtype):
    values = sample(dtype)
    weights = np.random.default_rng(2).dirichlet(np.ones(len(values)))
    write(folder, values, weights * 0.9999, kind="k", attributes={"periods": 5})
    store = pickle.loads(pickle.dumps(verify_store(folder)))
    assert (store.names, store.count, store.edges) == (("n0", "n1", "n2"), 20_003, (0, 10_002, 20_003))
    assert (store.kind, store.attributes) == ("k", {"periods": 5})
    first_row, block, probabilities = store.read(1)
    assert first_row == 10_002
    assert (block.dtype, block.flags.c_contiguous, block.flags.writeable) == (dtype, True, True)
    np.testing.assert_array_equal(values_of(store), values)
    np.testing.assert_allclose(probabilities, weights[10_002:], rtol=1e-14)
    assert len(pickle.dumps(store)) < 1000
    assert (
        store.digest == write(tmp_path / "twin", values, weights * 0.9999, kind="k", compressed=True).digest
    )


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_zarr_itself_reads_a_store(tmp_path, dtype):
    values, weights = sample(dtype), np.full(20_003, 1 / 20_003)
    values[:10_002] = 0  # a chunk that Zarr would leave out
    group = zarr.open_group(write(tmp_path / "s", values, weights).location, mode="r")
    np.testing.assert_array_equal(group["values"][:], values)
    np.testing.assert_array_equal(group["probabilities"][:], weights)
    assert group.attrs["bcdf"]["names"] == ["n0", "n1", "n2"]


def test_the_digest_follows_every_number(tmp_path):
    values, changed = sample(), sample()
    changed[-1, -1] += 1
    weights = np.full(len(values), 1 / len(values))
    contents = [(values,), (changed,), (values[::-1],), (values, weights)]
    assert len({write(tmp_path / str(i), *content).digest for i, content in enumerate(contents)}) == 4


def flipped(content, position):
    return content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "key"), [("uint8", "values/c/1/0"), ("float32", "probabilities/c/1")])
def test_damaged_chunks_are_refused_by_name(folder, dtype, key):
    store = write(folder, sample(dtype), np.random.default_rng(0).dirichlet(np.ones(20_003)))
    chunk = files.join(folder, key)
    sound, other = files.read_bytes(chunk), files.read_bytes(files.join(folder, key.replace("c/1", "c/0")))
    damages = [
        (None, "is missing"),
        (sound[:-9], "is truncated"),
        (b"", "is truncated"),
        (flipped(sound, 5), "fails its checksum"),
        (flipped(sound, len(sound) - 2), "fails its checksum"),
        (other, "is swapped"),
    ]
    for content, fault in damages:
        files.remove(chunk) if content is None else files.write_atomic(chunk, content)
        message = rf"chunk {key} \(scenarios 10,003 to 20,003\) {fault}"
        with pytest.raises(DamagedDataError, match=message):
            store.read(1)
        with pytest.raises(DamagedDataError, match=message):
            verify_store(folder)
    assert len(store.read(0).values) == 10_002


def test_verify_names_every_damaged_file(tmp_path):
    write(tmp_path, sample())
    shutil.rmtree(tmp_path / "values")
    with pytest.raises(DamagedDataError, match=r"(?s)values/zarr.json.*c/0/0.*c/1/0"):
        verify_store(tmp_path)


def test_no_flipped_bit_in_the_manifest_passes(tmp_path):
    write(tmp_path, sample(rows=4))
    sound = (tmp_path / "zarr.json").read_bytes()
    for position in range(len(sound)):
        (tmp_path / "zarr.json").write_bytes(flipped(sound, position))
        with pytest.raises(DamagedDataError, match=r"manifest zarr\.json is damaged"):
            Store.open(tmp_path)
    (tmp_path / "zarr.json").unlink()
    with pytest.raises(DamagedDataError, match=r"manifest zarr\.json is missing"):
        Store.open(tmp_path)


def test_a_half_written_store_is_named(folder):
    start(folder, sample())
    assert Store.find(folder) is None
    with pytest.raises(DamagedDataError, match="half-written"):
        verify_store(folder)


def test_a_newer_format_is_refused(tmp_path):
    write(tmp_path, sample(rows=4))
    group = json.loads((tmp_path / "zarr.json").read_text())
    group["attributes"]["bcdf"] = {"format_version": 2}
    (tmp_path / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        Store.open(tmp_path)


def test_other_things_are_not_stores(tmp_path):
    zarr.create_array(tmp_path / "plain", data=np.ones(3))
    (tmp_path / "file").write_text("a")
    cases = {"typo": "no such store", "plain": "not a bcdf", "file": "is a file", "": "is a folder"}
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            Store.open(tmp_path / name)
    assert not (tmp_path / "typo").exists()


def test_format_version_1_still_opens():
    table = verify_store(ROOT / "tests/fixtures/v1/table.zarr")
    assert (table.names, table.attributes) == (("loss", "Müller AG"), {"note": "synthetic"})
    np.testing.assert_array_equal(table.read(0).values, [[1.5, -2], [0, np.nan], [7, 8.25]])
    assert table.read(0).probabilities.tolist() == [0.5, 0.25, 0.25]
    periods = values_of(verify_store(ROOT / "tests/fixtures/v1/periods.zarr"))
    assert (periods.shape, periods.sum(), periods[3, 0], periods[20_000, 1]) == ((20_001, 2), 7, 2, 5)
