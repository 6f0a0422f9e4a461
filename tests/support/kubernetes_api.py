"""A stand-in for the Kubernetes API on loopback, which runs the pods of Jobs as processes."""

import json
import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

_JOBS = re.compile(r"/apis/batch/v1/namespaces/([^/]+)/jobs(?:/([^/]+))?")


def start_pod(template):
    """The container's own command and variables, and of ours only where programs are."""
    (container,) = template["spec"]["containers"]
    env = {name: os.environ[name] for name in ("NUMBA_CACHE_DIR",) if name in os.environ}
    env["PATH"] = str(Path(sys.executable).parent)
    env |= {variable["name"]: variable["value"] for variable in container["env"]}
    return subprocess.Popen(container["command"] + container.get("args", []), env=env)


class KubernetesApi(ThreadingHTTPServer):
    """`start` makes a pod template into a Popen. With None, as with no quota, no pod starts."""

    def __init__(self, start):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.start = start
        self.refusal = None  # A message with which to refuse every new Job.
        self.status = {}  # Added to the status of every Job.
        self.jobs = {}  # By (namespace, name).
        self.created = []
        self.pods = []

    def write_kubeconfig(self, path):
        cluster = {"server": f"http://127.0.0.1:{self.server_port}"}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": "test"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        path.write_text(json.dumps(config))
        return path

    def end_pods(self):
        for pod in self.pods:
            pod.kill()
            pod.wait()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        api, (namespace, _), job = self.server, self._target(), self._body()
        key = (namespace, job["metadata"]["name"])
        if api.refusal:
            return self._fail(403, api.refusal)
        if key in api.jobs:
            return self._fail(409, f'jobs.batch "{key[1]}" already exists')
        api.jobs[key] = job
        api.created.append(job)
        if api.start:
            api.pods += [
                api.start(job["spec"]["template"]) for _ in range(job["spec"]["parallelism"])
            ]
        return self._reply(201, job)

    def do_GET(self):
        if (job := self.server.jobs.get(self._target())) is None:
            return self._fail(404, "not found")
        active = sum(pod.poll() is None for pod in self.server.pods)
        return self._reply(200, job | {"status": {"active": active} | self.server.status})

    def do_DELETE(self):
        self._body()
        if self.server.jobs.pop(self._target(), None) is None:
            return self._fail(404, "not found")
        # As in Kubernetes, a Job's pods outlive it unless the caller says otherwise.
        if parse_qs(urlsplit(self.path).query).get("propagationPolicy") == ["Background"]:
            self.server.end_pods()
        return self._reply(200, {"kind": "Status", "apiVersion": "v1", "status": "Success"})

    def _target(self):
        return _JOBS.fullmatch(urlsplit(self.path).path).groups()

    def _body(self):
        return json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")

    def _fail(self, code, message):
        self._reply(code, {"kind": "Status", "status": "Failure", "message": message, "code": code})

    def _reply(self, code, document):
        body = json.dumps(document).encode()
        self.send_response(code)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def kubernetes_api(start=start_pod):
    with KubernetesApi(start) as api:
        threading.Thread(target=api.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield api
        finally:
            api.shutdown()
            api.end_pods()
