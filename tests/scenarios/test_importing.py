import tracemalloc

import numpy as np
import pytest

from bcdf import files
from bcdf.errors import InputError
from bcdf.events import Notice, Progress
from bcdf.model import FormatSection
from bcdf.scenarios import layout
from bcdf.scenarios.importing import as_store, import_table
from bcdf.scenarios.store import verify_store
from bcdf.scenarios.stream import write_stream
from bcdf.scenarios.tables import TableOptions, delimited, streaming
from bcdf.version import __version__
from tests.scenarios.stores import sample, values_of
from tests.shared import CASES


def test_a_safeguard_matrix(folder):
    table = files.join(folder, "matrix.txt")
    files.write_atomic(table, (CASES / "inputs/matrix_losses.txt").read_bytes())
    store = import_table(table, files.join(folder, "store"))
    _, values, probabilities = store.read(0)
    assert store.names == ("x1", "x2", "scenario_benchmark")
    assert (values[:, 2] - values[:, :2].sum(axis=1)).tolist() == [-3, 4, 7]
    assert probabilities.tolist() == [0.5, 0.25, 0.25]
    assert as_store(store.location, "unused") == store


def test_single_precision_is_kept(tmp_path):
    np.save(tmp_path / "a.npy", sample())
    store = import_table(tmp_path / "a.npy", tmp_path / "store")
    assert (store.dtype, store.chunk_count) == (np.float32, 2)
    np.testing.assert_array_equal(values_of(store), sample())


def test_empty_cells_are_left_to_the_consumer(tmp_path):
    store = import_table(CASES / "inputs/times-reordered.csv", tmp_path / "store", columns=["acme", "NA"])
    np.testing.assert_array_equal(values_of(store), [[np.nan] * 2, [np.nan, 0.3], [np.nan] * 2, [7.5, 1]])


def test_rounded_probabilities_are_scaled(tmp_path):
    (tmp_path / "t.csv").write_text("a,Scenario Probability\n1,0.3333\n2,0.3333\n3,0.3333\n")
    store = import_table(tmp_path / "t.csv", tmp_path / "store")
    np.testing.assert_allclose(store.read(0).probabilities, [1 / 3] * 3, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,scenario_probability\n1,50\n2,50\n", "sum to 100, not 1. If they are percentages"),
        ("a,scenario_probability\n1,0.5\n2,0.49\n", "sum to 0.99, not 1"),
        ("a,scenario_probability\n1,1.5\n2,-0.5\n", "line 3, column 'scenario_probability'.*-0.5"),
        ("a,scenario_probability\n1,1\n2,\n", "line 3, column 'scenario_probability'.*missing"),
        ("a,b,a\n1,2,3\n", "columns 1 and 3 are both named 'a'"),
        ("a,b\n", "no scenarios"),
    ],
)
def test_a_refused_table_leaves_nothing(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        import_table(tmp_path / "t.csv", tmp_path / "store")
    assert files.list_names(tmp_path) == ["t.csv"]


def test_a_table_is_imported_once_for_each_content(tmp_path):
    table, first, second = tmp_path / "t.csv", [], []
    table.write_text("a;b\n1,5;2\n")
    store = as_store(table, tmp_path / "stores", emit=first.append)
    assert as_store(table, tmp_path / "stores", emit=second.append) == store
    assert second == [event for event in first if isinstance(event, Notice)] != []
    others = [
        as_store(table, tmp_path / "stores", columns=["b"]),
        as_store(table, tmp_path / "stores", options=TableOptions(decimal=",")),
    ]
    table.write_text("a;b\n1,6;2\n")
    others.append(as_store(table, tmp_path / "stores"))
    assert len({store.location, *(other.location for other in others)}) == 4
    assert values_of(others[-1]).tolist() == [[1.6, 2]]
    with pytest.raises(InputError, match="already holds a store"):
        import_table(table, store.location)
    with pytest.raises(InputError, match=r"typo\.csv: there is no such file"):
        as_store(tmp_path / "typo.csv", tmp_path / "stores")


def test_a_file_that_changes_meanwhile_is_refused(tmp_path):
    table = tmp_path / "t.csv"
    table.write_text("a\n1\n")

    def change(event):
        if isinstance(event, Progress):
            table.write_text("a\n2\n")

    with pytest.raises(InputError, match="changed while it was being read"):
        import_table(table, tmp_path / "store", emit=change)


def test_memory_does_not_grow_with_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1 << 15)
    monkeypatch.setattr(layout, "_MAX_CHUNK_BYTES", 1 << 19)
    monkeypatch.setattr(streaming, "_BYTES_CHECKED", 1 << 15)
    for name, rows in [("warm", 10), ("large", 500_000)]:
        (tmp_path / name).write_text("a,b,c,d\n" + "1.5,2.25,-3,4\n" * rows)
    import_table(tmp_path / "warm", tmp_path / "imports done")
    tracemalloc.start()
    try:
        store = import_table(tmp_path / "large", tmp_path / "store")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert store.count == 500_000
    assert peak < store.nbytes / 3


def earlier_import(file, folder, names, rows):
    """The store that the first release made: its recipe has five options, and it records no rules."""
    options = dict.fromkeys(["encoding", "separator", "decimal", "header_row", "sheet"])
    recipe = {"file_digest": files.file_digest(file), "columns": None, "empty": "nan", "options": options}
    location = folder / f"table-{files.json_digest([recipe, __version__])[:16]}.zarr"
    attributes = {"file": file.name, "import": recipe, "notices": []}
    return write_stream(location, names, [layout.Chunk(0, np.array(rows), None)], attributes=attributes)


def test_an_earlier_import_is_found_again_with_todays_warnings(tmp_path):
    (file := tmp_path / "t.csv").write_text("a\n1.5\n-999\n2\n")
    earlier, notices = earlier_import(file, tmp_path, ["a"], [[1.5], [-999], [2]]), []
    assert as_store(file, tmp_path, emit=notices.append) == import_table(file, earlier.location) == earlier
    assert ["--missing -999" in notice.text for notice in notices] == [True]
    assert as_store(file, tmp_path, options=TableOptions(missing=-999)).digest != earlier.digest


def test_an_earlier_import_that_misread_its_file_is_left_alone_and_not_used(tmp_path):
    (file := tmp_path / "t.csv").write_text("id,a\n1,1.5\n,\n")
    earlier = earlier_import(file, tmp_path, ["a"], [[1.5], [np.nan]])
    assert as_store(file, tmp_path).count == as_store(file, tmp_path).count == 1
    assert verify_store(earlier.location) == earlier
    with pytest.raises(InputError, match="already holds a store"):
        import_table(file, earlier.location)


def test_new_options_stay_out_of_the_digests_of_a_config():
    first = dict.fromkeys(["encoding", "separator", "decimal", "header_row", "sheet"])
    assert FormatSection().model_dump() == FormatSection().options.recipe == first
    assert FormatSection(missing=[]).model_dump() == first | {"missing": []}
