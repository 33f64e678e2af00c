"""The Docker and Kubernetes files, checked as far as they can be with neither running."""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import jsonschema
import psutil
import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

from bcdf.cli.main import _parse
from bcdf.flows.server_process import LEASES_ON_DISK
from bcdf.version import __version__
from tests.conftest import prefect_service
from tests.engine.processes import free_port, kill_whole, until
from tests.shared import ROOT

FOLDER = ROOT / "cluster"
OBJECTS = {
    item["kind"]: item
    for file in sorted((FOLDER / "kubernetes").glob("*.yaml"))
    for item in yaml.safe_load_all(file.read_text())
}
DASK = OBJECTS["DaskCluster"]["spec"]
RUN = OBJECTS["Job"]["spec"]["template"]
PODS = [DASK["scheduler"]["spec"], DASK["worker"]["spec"], RUN["spec"]]


def parse(command):
    """Read a container's command with the parser of the program that it starts."""
    program, verb, *flags = command
    if program == "bcdf":
        return vars(_parse([verb, *flags]))
    return {"scheduler": dask_scheduler, "worker": dask_worker}[verb].main.make_context(verb, flags).params


def compose_command():
    search = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    for program, *words in ["docker-compose"], ["docker", "compose"]:
        found = shutil.which(program, path=search)
        if found and subprocess.run([found, *words, "version"], capture_output=True).returncode == 0:
            return [found, *words]
    pytest.skip("Docker Compose is not installed")


@pytest.fixture
def services(tmp_path):
    command = [*compose_command(), "-f", FOLDER / "compose.yaml", "config", "--format", "json"]
    output = subprocess.check_output(command, env={**os.environ, "BCDF_DATA": str(tmp_path)})
    return json.loads(output)["services"]


@pytest.mark.slow
def test_compose_accepts_the_file_and_publishes_on_loopback_only(services):
    assert {port["host_ip"] for service in services.values() for port in service.get("ports", [])} == {
        "127.0.0.1"
    }
    assert services["worker"]["volumes"] == services["prefect-worker"]["volumes"]
    address = f"tcp://scheduler:{parse(services['scheduler']['command'])['port']}"
    assert parse(services["worker"]["command"])["scheduler"] == address
    assert services["prefect-worker"]["environment"]["BCDF_SCHEDULER"] == address
    pool = yaml.safe_load((ROOT / "flows" / "prefect.yaml").read_text())["definitions"]["work_pool"]["name"]
    first, _, second = services["prefect-worker"]["command"][-1].partition(" && ")
    assert (parse(first.split())["grace"], f"--pool {pool} " in second) == (0, True)
    storage = services["prefect-server"]["environment"]["PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE"]
    assert storage == LEASES_ON_DISK
    assert parse(services["recover"]["command"])["every"] == 60
    assert services["recover"]["volumes"] == services["prefect-worker"]["volumes"]


@pytest.mark.slow
def test_composes_prefect_worker_is_healthy_only_once_a_deployment_can_be_made(services, tmp_path):
    """`up --wait` waits for that check. Both it and the worker run here as processes, on a new server."""
    worker, port = services["prefect-worker"], free_port()
    variables = {**worker["environment"], "PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    options = {"env": {**os.environ, **variables, "PATH": path}, "cwd": tmp_path}
    kind, *health_check = worker["healthcheck"]["test"]
    deploy = ["prefect", "--no-prompt", "deploy", "--all", "--prefect-file", ROOT / "flows" / "prefect.yaml"]

    def succeeds(command):
        return subprocess.run(command, capture_output=True, **options).returncode == 0

    with prefect_service(port, tmp_path):
        assert (kind, succeeds(health_check), succeeds(deploy)) == ("CMD", False, False)
        process = psutil.Popen(worker["command"], **options)
        try:
            until(lambda: succeeds(health_check))
            subprocess.run(deploy, check=True, **options)
        finally:
            kill_whole(process)


def test_all_that_the_dockerfile_copies_exists_and_is_sent_to_the_builder():
    lines = [line.split() for line in (FOLDER / "Dockerfile").read_text().splitlines()]
    copied = {source for line in lines if line[:1] == ["COPY"] for source in line[1:-1]}
    allowed = {
        line[1:] for line in (FOLDER / "Dockerfile.dockerignore").read_text().split("\n") if line[:1] == "!"
    }
    assert copied == allowed
    assert [source for source in copied if not (ROOT / source).exists()] == []


def test_the_image_installs_only_pinned_packages_with_those_for_s3_and_the_dashboard():
    installs = re.findall(r"pip install --no-cache-dir (\S+ \S+)", (FOLDER / "Dockerfile").read_text())
    assert installs == ["-r requirements/image.txt", "--no-deps ."]
    image, tested = ((ROOT / "requirements" / name).read_text() for name in ("image.txt", "dev.txt"))
    pins = dict(line.split()[0].split("==") for line in image.splitlines())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {"s3fs", "bokeh", *(re.match(r"[\w-]+", line)[0] for line in project["dependencies"])} <= set(pins)
    assert [name for name, version in pins.items() if f"{name}=={version}" not in tested] == []


def test_an_eviction_is_ruled_on_first_and_does_not_count_as_a_failure():
    rule = OBJECTS["Job"]["spec"]["podFailurePolicy"]["rules"][0]
    assert rule == {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]}


def closed(schema):
    """Kubernetes drops a field that its schema lacks. Here, such a field is a fault."""
    if "properties" in schema:
        properties = {name: closed(part) for name, part in schema["properties"].items()}
        return {"additionalProperties": False, **schema, "properties": properties}
    return {**schema, "items": closed(schema["items"])} if "items" in schema else schema


def test_the_operators_schema_accepts_the_cluster_and_every_pod():
    package = importlib.util.find_spec("dask_kubernetes")
    if package is None:
        pytest.skip("dask-kubernetes is not installed")
    (file,) = Path(package.origin).parent.glob("**/crds/daskcluster.yaml")
    definition = yaml.safe_load(file.read_text())["spec"]
    (version,) = definition["versions"]
    assert OBJECTS["DaskCluster"]["apiVersion"] == f"{definition['group']}/{version['name']}"
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    jsonschema.Draft4Validator(schema).validate(DASK)
    pod = jsonschema.Draft4Validator(schema["properties"]["worker"]["properties"]["spec"])
    pod.validate(RUN["spec"])
    assert not pod.is_valid({**RUN["spec"], "volume": []})


def test_the_kubernetes_objects_agree_with_each_other():
    scheduler, worker, run = (pod["containers"][0] for pod in PODS)
    assert {container["image"].rpartition(":")[2] for container in (scheduler, worker, run)} == {__version__}
    name = OBJECTS["DaskCluster"]["metadata"]["name"]
    assert parse(run["args"])["scheduler"] == f"tcp://{name}-scheduler:{parse(scheduler['args'])['port']}"
    flags, limits = parse(worker["args"]), worker["resources"]["limits"]
    assert (str(flags["nthreads"]), flags["memory_limit"]) == (limits["cpu"], limits["memory"] + "B")
    assert (worker["volumeMounts"], PODS[1]["volumes"]) == (run["volumeMounts"], PODS[2]["volumes"])
    admitted = OBJECTS["NetworkPolicy"]["spec"]["ingress"][0]["from"]
    assert {"podSelector": {"matchLabels": RUN["metadata"]["labels"]}} in admitted
