import subprocess
import sys

import pytest

import bcdf
from tests.shared import ROOT


def loaded_after(statement):
    script = f"import sys, bcdf; {statement}; print(*sys.modules)"
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    )
    return set(printed.stdout.split())


@pytest.mark.slow
def test_importing_the_package_loads_no_dependency():
    assert not loaded_after("pass") & {"numpy", "numba", "scipy", "dask", "zarr", "highspy", "prefect"}


@pytest.mark.slow
def test_the_library_needs_neither_prefect_nor_a_cluster_nor_pandas():
    assert not loaded_after("bcdf.minimize, bcdf.buffered_cdf") & {"prefect", "distributed", "pandas", "zarr"}


def test_every_public_name_loads():
    assert set(bcdf.__all__) == set(dir(bcdf))
    assert all(getattr(bcdf, name) for name in bcdf.__all__)
    with pytest.raises(AttributeError, match="minimise"):
        _ = bcdf.minimise
