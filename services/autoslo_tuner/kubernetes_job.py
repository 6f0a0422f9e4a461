"""The Job whose pods are one run's workers."""

import json
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any

import yaml
from kubernetes import client, config
from urllib3.exceptions import HTTPError

from autoslo_core.errors import InputError
from autoslo_tuner.redis_workers import RUN_VARIABLE

log = logging.getLogger(__name__)

_TIMEOUT_S = 15
_CREATE_ATTEMPTS = 5


@contextmanager
def worker_job(template: Path, workers: int | None, run: str) -> Iterator[Callable[[], str]]:
    """A `Launch` for redis_workers. With no `workers`, the manifest's parallelism stands."""
    manifest = _manifest(template, workers, run)
    with _api_client() as api_client:
        # The untyped API passes a manifest on as it is. The typed one would refuse `cpu: 1`.
        job = _Job(client.CustomObjectsApi(api_client), manifest)
        job.create()
        try:
            yield job.inspect
        finally:
            job.delete()


def _manifest(template: Path, workers: int | None, run: str) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = yaml.safe_load(template.read_bytes())
        metadata, spec = manifest["metadata"], manifest["spec"]
        container = spec["template"]["spec"]["containers"][0]
        container["env"] = [*(container.get("env") or ()), {"name": RUN_VARIABLE, "value": run}]
        metadata["name"] = str(metadata["name"])
    except (yaml.YAMLError, LookupError, TypeError, AttributeError):
        raise InputError(f"{template} is not a Job manifest with a name and a container.") from None
    spec["parallelism"] = workers or spec.get("parallelism", 1)
    metadata["namespace"] = os.environ.get("POD_NAMESPACE") or metadata.get("namespace", "default")
    # Should the tuner be killed, the Job goes when the tuner's pod does.
    if (name := os.environ.get("POD_NAME")) and (uid := os.environ.get("POD_UID")):
        metadata["ownerReferences"] = [
            {"apiVersion": "v1", "kind": "Pod", "name": name, "uid": uid}
        ]
    return manifest


def _api_client() -> Any:
    configuration = client.Configuration()
    loader: Any = config  # Annotated in some releases of the client, and not in others.
    try:
        if "KUBERNETES_SERVICE_HOST" in os.environ:
            loader.load_incluster_config(configuration)
        else:
            path = os.environ.get("KUBECONFIG")
            loader.load_kube_config(path, client_configuration=configuration, persist_config=False)
    except config.ConfigException as error:
        raise InputError(
            f"tuner.worker_job_file is set, but there is no Kubernetes to ask: {error}"
        ) from None
    return client.ApiClient(configuration)


class _Job:
    def __init__(self, api: Any, manifest: dict[str, Any]) -> None:
        self._api, self._manifest = api, manifest
        self._name = manifest["metadata"]["name"]
        self._namespace = manifest["metadata"]["namespace"]
        self._jobs = ("batch", "v1", self._namespace, "jobs")

    def create(self) -> None:
        for attempt in range(_CREATE_ATTEMPTS):
            time.sleep(0.1 * (2**attempt - 1))
            try:
                self._api.create_namespaced_custom_object(
                    *self._jobs, self._manifest, _request_timeout=_TIMEOUT_S
                )
                return
            except (client.ApiException, HTTPError) as error:
                problem, status = _explain(error), getattr(error, "status", None)
            if status == HTTPStatus.CONFLICT:  # A killed run's: this one holds the only lease.
                self.delete()
            elif status and status < 500 and status != HTTPStatus.TOO_MANY_REQUESTS:
                break
        raise InputError(f"Could not create the Job {self._name} in {self._namespace}: {problem}")

    def inspect(self) -> str:
        where = f"`kubectl -n {self._namespace} describe job {self._name}`"
        try:
            status = self._api.get_namespaced_custom_object(
                *self._jobs, self._name, _request_timeout=_TIMEOUT_S
            ).get("status", {})
        except (client.ApiException, HTTPError) as error:
            if getattr(error, "status", None) == HTTPStatus.NOT_FOUND:
                raise InputError(f"The Job {self._name} was deleted during the run.") from None
            return f"The Job {self._name} cannot be read: {_explain(error)}"
        for condition in status.get("conditions") or ():
            if (condition["type"], condition["status"]) == ("Failed", "True"):
                reason, message = condition.get("reason"), condition.get("message")
                raise InputError(f"The Job {self._name} failed ({reason}): {message}")
        if active := status.get("active"):
            return (
                f"The Job has {active} pods: check their image, and that they can be "
                f"scheduled and reach Redis. See {where}."
            )
        return f"The Job has no pod: check the namespace's quota and policies. See {where}."

    def delete(self) -> None:
        try:
            # Without a policy, the API leaves a Job's pods running.
            self._api.delete_namespaced_custom_object(
                *self._jobs,
                self._name,
                propagation_policy="Background",
                _request_timeout=_TIMEOUT_S,
            )
        except (client.ApiException, HTTPError) as error:
            if getattr(error, "status", None) != HTTPStatus.NOT_FOUND:
                log.warning("Could not delete the Job %s: %s", self._name, _explain(error))


def _explain(error: Any) -> str:
    if isinstance(error, HTTPError):
        return "the API server cannot be reached."
    try:
        return str(json.loads(error.body)["message"])
    except (ValueError, TypeError, KeyError):
        return f"{error.status} {error.reason}"
