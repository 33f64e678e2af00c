"""What all tests share: an environment that reaches nothing outside, and servers on loopback."""

import logging
import os
import signal
import subprocess
import sys
import urllib.request
import uuid
from contextlib import contextmanager

import pytest

for name in [name for name in os.environ if name.startswith(("PREFECT_", "AWS_", "FSSPEC_"))]:
    del os.environ[name]
os.environ.update(
    OPENBLAS_NUM_THREADS="1",
    OMP_NUM_THREADS="1",
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    no_proxy="127.0.0.1,localhost",
    NO_PROXY="127.0.0.1,localhost",
)

# Under nohup or in a script's background these are ignored, and each process that a test starts would inherit
# that. A handler is not inherited.
for number in {signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGINT)}:
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda number, frame: None)


def pytest_collection_finish(session):
    """Under `make test-quick`, a test fails if it starts a Python process or opens a port."""

    def refuse(event, arguments):
        starts_python = event == "subprocess.Popen" and str(arguments[0]) == sys.executable
        if starts_python or event == "socket.bind":
            pytest.fail("This test starts a process or a server, so mark it slow.")

    if "not slow" in session.config.getoption("markexpr"):
        sys.addaudithook(refuse)


@pytest.fixture(scope="session", autouse=True)
def prefect_home(tmp_path_factory):
    os.environ["PREFECT_HOME"] = str(tmp_path_factory.mktemp("prefect"))


@pytest.fixture(autouse=True)
def breakdowns():
    """What the solver logged of hand-overs and floating-point faults. A test must clear those it expects."""
    records, log = [], logging.getLogger("bcdf.solver")
    handler = logging.Handler()
    handler.emit = lambda record: records.append(handler.format(record))
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    yield records
    log.removeHandler(handler)
    assert not records, "\n".join(dict.fromkeys(records))


@contextmanager
def _service(command, probe, log, **variables):
    from tests.engine.processes import until

    def answers():
        assert process.poll() is None, log.read_text()
        try:
            with urllib.request.urlopen(probe, timeout=10):
                return True
        except OSError:
            return False

    with log.open("w") as output:
        environment = {**os.environ, **variables}
        process = subprocess.Popen(
            [sys.executable, "-m", *command], stdout=output, stderr=output, env=environment
        )
    try:
        until(answers, seconds=240)
        yield
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """The URL of a moto server. A test that runs tests in an environment with no moto lends them its own."""
    from tests.engine.processes import free_port

    if lent := os.environ.get("BCDF_TEST_S3"):
        assert lent.startswith("http://127.0.0.1:")
        yield lent
        return
    port = free_port()
    url, log = f"http://127.0.0.1:{port}", tmp_path_factory.mktemp("moto") / "log"
    with _service(["moto.server", "--host", "127.0.0.1", "--port", str(port)], url, log):
        yield url


@pytest.fixture
def s3_bucket(s3_server, monkeypatch):
    """The s3:// URL of a new bucket, which this process and its children can reach."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "made-up-key-id")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret-key")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    bucket = f"bucket-{uuid.uuid4().hex[:12]}"
    urllib.request.urlopen(urllib.request.Request(f"{s3_server}/{bucket}", method="PUT")).close()
    return f"s3://{bucket}"


@pytest.fixture
def failing_s3(s3_bucket, s3_server, monkeypatch):
    """A proxy before S3, which this process and its children use. See `S3Proxy`."""
    import s3fs

    from tests.scenarios.s3_proxy import S3Proxy

    monkeypatch.setattr(s3fs.S3FileSystem, "read_timeout", 1)  # its 15 s and 5 tries would only be slower
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 2)
    with S3Proxy(s3_server) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        yield proxy


def prefect_service(port, home, **variables):
    """A Prefect server for the length of a `with` block. Its scheduler plans the next runs every 2 s."""
    url = f"http://127.0.0.1:{port}/api"
    return _service(
        ["prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port), "--no-ui"],
        f"{url}/health",
        home / "log",
        PREFECT_HOME=str(home),
        PREFECT_API_URL=url,
        PREFECT_API_BLOCKS_REGISTER_ON_START="false",
        PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS="2",
        PREFECT_SERVER_SERVICES_SCHEDULER_MAX_RUNS="3",
        **variables,
    )


@pytest.fixture(scope="session")
def prefect_server(tmp_path_factory):
    """The API URL of a Prefect server that all tests share."""
    from tests.engine.processes import free_port

    port = free_port()
    with prefect_service(port, tmp_path_factory.mktemp("prefect-server")):
        yield f"http://127.0.0.1:{port}/api"


@pytest.fixture
def deal(tmp_path):
    """The path of a small deal's config, beside copies of its pool and its scenario table."""
    from tests.runs.deals import small_deal

    return small_deal(tmp_path / "deal")


@pytest.fixture
def bcdf_command(capsys):
    """Call the `bcdf` command in this process. Returns its `code`, `out` and `err`."""
    from bcdf.cli.main import main
    from tests.runs.deals import Finished

    def call(*arguments):
        capsys.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as end:
            code = end.code
        return Finished(code, *capsys.readouterr())

    return call
