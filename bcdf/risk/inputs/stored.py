"""Named columns of a scenario store, as data for any function or outcome."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.files import redact
from bcdf.risk.inputs.arguments import as_labels
from bcdf.risk.inputs.data import Data, stored_data
from bcdf.scenarios.store import Store


def store_columns(store: Store | str | os.PathLike[str], columns: Any = None) -> Data:
    """Columns of a store, with its probabilities, to pass wherever an array is taken.

    Nothing is read yet. Each pass reads the store chunk by chunk, so it may be larger than memory.

    Parameters
    ----------
    store : str or os.PathLike
        The folder or ``s3://`` address of a store, such as ``bcdf import`` writes.
    columns : str, list of str, dict or list of lists of str, optional
        One name gives the shape (scenarios,), and a list of names (scenarios, columns). A dict from labels
        to names also labels them anew. A list of lists gives (scenarios, components, variables). The
        default is all columns.

    Returns
    -------
    Data
        A reference to the columns, for any argument that has a row for each scenario.

    Examples
    --------
    >>> import bcdf
    >>> import pathlib, subprocess, sys, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table, store = pathlib.Path(folder, "losses.csv"), pathlib.Path(folder, "losses.zarr")
    ...     _ = table.write_text("wind,flood\\n1,0\\n2,0\\n3,8\\n6,0\\n")
    ...     command = [sys.executable, "-m", "bcdf", "import", table, "--out", store]
    ...     _ = subprocess.run(command, check=True, capture_output=True)
    ...     bcdf.superquantile(bcdf.store_columns(store, "wind"), 0.5)
    4.5
    """
    store = store if isinstance(store, Store) else Store.open(os.fspath(store))
    chosen = store.names if columns is None else columns
    names = np.array(list(chosen.values()) if isinstance(chosen, Mapping) else chosen, dtype=object)
    if not names.size or not all(isinstance(column, str) for column in names.flat):
        raise InputError(
            f"columns must be names of columns of {redact(store.location)}, in lists of equal length."
        )
    return stored_data(store, names, as_labels(chosen, "columns") if names.ndim == 1 else None)
