import subprocess
import sys

import pytest

from bcdf.engine.launch import ClusterOptions, open_engine
from bcdf.errors import InputError
from tests.shared import ROOT

TLS = {"tls_ca": "ca.pem", "tls_cert": "cert.pem", "tls_key": "key.pem"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"workers": 0}, "cluster.workers must be a whole number"),
        ({"workers": True}, "cluster.workers must be a whole number"),
        ({"threads": 1.5}, "cluster.threads must be a whole number"),
        ({"timeout": float("nan")}, "cluster.timeout must be a positive"),
        ({"workers": 2, "scheduler": "127.0.0.1:8786"}, "not both"),
        ({"scheduler": "127.0.0.1"}, "must be HOST:PORT"),
        ({"scheduler": "http://127.0.0.1:8787"}, "must be HOST:PORT"),
        ({"scheduler": "127.0.0.1:99999"}, "must be HOST:PORT"),
        ({"cache": "GB"}, "cluster.cache must be a number of bytes"),
        ({"cache": -1}, "cluster.cache must be a number of bytes"),
        ({"memory_limit": "2 gallons"}, "cluster.memory_limit must be a number of bytes"),
        ({"memory_limit": 2}, "Give the unit"),
        ({"workers": 1, "memory_limit": "1 GB", "cache": "900 MB"}, "at most 70%"),
        ({"tls_ca": "ca.pem"}, "cluster.tls_cert and cluster.tls_key"),
        ({"scheduler": "tcp://127.0.0.1:8786", **TLS}, "not encrypted"),
        ({"scheduler": "tls://127.0.0.1:8786"}, "needs cluster.tls_ca"),
        ({"workers": 1, **TLS}, "cluster.tls_ca: there is no file ca.pem"),
        ({"workers": 1_000_000}, "this machine has memory for"),
    ],
)
def test_bad_options_are_refused_by_key(given, message):
    with pytest.raises(InputError, match=message):
        open_engine(ClusterOptions(**given))


@pytest.mark.parametrize(
    "given",
    [
        {"scheduler": "tcp://user:SECRET@127.0.0.1:8786"},
        {"workers": 1, **dict.fromkeys(TLS, "-----BEGIN PRIVATE KEY-----\nSECRET")},
    ],
)
def test_a_secret_in_the_wrong_place_is_not_repeated(given):
    with pytest.raises(InputError) as caught:
        open_engine(ClusterOptions(**given))
    assert "SECRET" not in str(caught.value)


def test_addresses_and_sizes_as_people_write_them():
    assert str(ClusterOptions(scheduler="localhost:8786").address) == "tcp://localhost:8786"
    assert str(ClusterOptions(scheduler="[::1]:8786", **TLS).address) == "tls://[::1]:8786"
    options = ClusterOptions(memory_limit="1.5GiB", cache=0)
    assert (options.memory_limit_bytes, options.cache_bytes) == (3 << 29, 0)


def test_a_client_must_be_a_dask_client():
    with pytest.raises(InputError, match="not a str"):
        open_engine(client="tcp://127.0.0.1:8786")


@pytest.mark.slow
def test_threads_import_nothing_of_distributed():
    script = """
import sys
from bcdf.engine.launch import ClusterOptions, open_engine
from tests.engine.work import IllConditioned, sums
with open_engine(ClusterOptions(threads=2, cache="1 GB")) as engine:
    engine.check(stores=["absent"], folder="absent")
    engine.reduce(IllConditioned(), sums)
    engine.map(abs, [1, 2])
assert "distributed" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
