"""What a Prefect server has recorded, read through its REST API."""

import json

import httpx

from tests.engine.processes import until

ENDED = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")
# Of the small deal with bPOE limits. It is the optimum of one LP with a row per scenario.
SMALL_DEAL_COST = 726.852496


class Api:
    def __init__(self, url):
        self.url = url

    def call(self, method, path, body=None):
        def answered():
            response = httpx.request(method, self.url + path, json=body, timeout=60)
            return response.status_code != 503 and response  # 503: its SQLite database is busy

        response = until(answered).raise_for_status()
        return response.json() if response.content else None

    def is_up(self):
        try:
            return httpx.get(f"{self.url}/health", timeout=60).is_success
        except httpx.TransportError:
            return False

    def deployment(self, name):
        return self.call("GET", f"/deployments/name/bcdf-{name}/{name}")

    def start(self, name, **parameters):
        path = f"/deployments/{self.deployment(name)['id']}/create_flow_run"
        return self.call("POST", path, {"parameters": parameters, "state": {"type": "SCHEDULED"}})

    def runs(self, out):
        """The flow runs into a folder, in the order of their expected starts."""
        runs = []
        while page := self.call(
            "POST", "/flow_runs/filter", {"sort": "EXPECTED_START_TIME_ASC", "offset": len(runs)}
        ):
            runs += page
        return [run for run in runs if run["parameters"].get("out") == str(out)]

    def ended(self, run):
        def state():
            now = self.call("GET", f"/flow_runs/{run['id']}")["state"]
            return now if now["type"] in ENDED else None

        return until(state, seconds=300)

    def tasks(self, run, last):
        """The name, state and number of tries of each task, once `last` has been recorded."""

        def recorded():
            query = {"flow_runs": {"id": {"any_": [run["id"]]}}, "sort": "EXPECTED_START_TIME_ASC"}
            found = self.call("POST", "/task_runs/filter", query)
            tasks = [
                (task["name"].rpartition("-")[0], task["state_type"], task["run_count"]) for task in found
            ]
            return tasks and tasks[-1][0] == last and all(task[1] in ENDED for task in tasks) and tasks

        return until(recorded)

    def artifacts(self, run):
        found = self.call("POST", "/artifacts/filter", {"artifacts": {"flow_run_id": {"any_": [run["id"]]}}})
        return {a["key"]: json.loads(a["data"]) if a["type"] == "table" else a["data"] for a in found}

    def log(self, run):
        found = self.call("POST", "/logs/filter", {"logs": {"flow_run_id": {"any_": [run["id"]]}}})
        return "\n".join(entry["message"] for entry in found)


def advance(api, run, *states):
    """Report states, each a type or "TYPE: message", as a worker would. Returns the run's type after that."""
    for kind, _, message in (state.partition(": ") for state in states):
        api.call("POST", f"/flow_runs/{run['id']}/set_state", {"state": {"type": kind, "message": message}})
    return api.call("GET", f"/flow_runs/{run['id']}")["state_type"]


def new_run(api, deployment, **parameters):
    body = {"parameters": parameters, "state": {"type": "SCHEDULED"}}
    return api.call("POST", f"/deployments/{deployment['id']}/create_flow_run", body)
