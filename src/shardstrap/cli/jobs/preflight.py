"""Finding out, before a job starts, whether the cluster can run it and what must be shipped."""

from __future__ import annotations

import json
import uuid
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

from shardstrap.cli import terminal
from shardstrap.cli.jobs import probe
from shardstrap.cli.jobs.watching import wait_for
from shardstrap.errors import OptionError, RunError, ShardstrapError, StorageError
from shardstrap.version import __version__

if TYPE_CHECKING:
    from shardstrap.cli.jobs.server import JobServer

Node = dict[str, Any]

_PACKAGE = Path(__file__).parents[2]
# Ray allows itself ten minutes to install packages, on the head and then on the workers.
_PROBE_SECONDS = 25 * 60


def prepare_cluster(
    server: JobServer, places: list[dict[str, Any]], storage_options: dict[str, Any], *, ship: bool
) -> dict[str, Any]:
    """Return a Ray runtime environment in which the nodes run this code and reach `places`."""
    files, requirements = probe.package_files(_PACKAGE), _requirements()
    question = {
        "code": probe.fingerprint(files),
        "libraries": [requirement.name for requirement in requirements],
        "places": places,
        "storage": storage_options,
    }
    environment: dict[str, Any] = {"py_modules": [server.upload(files)]} if ship else {}
    # The workers are asked only once the head is in order, so each may add to the environment.
    while True:
        nodes = _ask(server, question, environment)
        _check_versions(nodes)
        unmet = {str(r) for node in nodes for r in requirements if not _has(node, r)}
        lacking = next((node for node in nodes if node["problems"] is None), None)
        before = dict(environment)
        if lacking is not None and "py_modules" not in environment:
            found = "no" if lacking["version"] is None else "another build of"
            terminal.complain(f"The cluster has {found} shardstrap, so this machine's is shipped.")
            environment["py_modules"] = [server.upload(files)]
        if added := sorted(unmet.difference(environment.get("pip", {}).get("packages", ()))):
            terminal.complain(f"Installing for this job, which takes a while: {', '.join(added)}")
            environment["pip"] = {"packages": [*before.get("pip", {}).get("packages", ()), *added]}
        if environment == before:
            break
    if lacking is not None:
        raise OptionError(
            f"shardstrap was shipped, but does not load on {lacking['name']} "
            f"({lacking.get('failure', 'another copy comes first on its PYTHONPATH')}). "
            "Install it on every node, as cluster/Dockerfile does."
        )
    _check_reach(nodes)
    return environment


def _requirements() -> list[Requirement]:
    listed = map(Requirement, metadata.requires("shardstrap") or ())
    return [r for r in listed if r.marker is None or r.marker.evaluate({"extra": ""})]


def _has(node: Node, requirement: Requirement) -> bool:
    version = node["libraries"][requirement.name]
    return version is not None and requirement.specifier.contains(version, prereleases=True)


def _check_versions(nodes: list[Node]) -> None:
    """Refuse what shipping cannot mend, or should not mend unasked."""
    python = SpecifierSet(metadata.metadata("shardstrap")["Requires-Python"])
    ray = next(requirement for requirement in _requirements() if requirement.name == "ray")
    for node in nodes:
        name, found = node["name"], node["libraries"]["ray"]
        if found is None:
            raise OptionError(
                f"Jobs on {name} run {node['executable']}, which is not the Python that has Ray. "
                "Start Ray with its environment activated, so that it comes first on PATH."
            )
        if not python.contains(node["python"].rstrip("+"), prereleases=True) or not _has(node, ray):
            raise OptionError(
                f"shardstrap needs Python {python} and Ray {ray.specifier}, but {name} has Python "
                f"{node['python']} and Ray {found}. Upgrade the cluster: see cluster/Dockerfile."
            )
        if node["version"] not in (None, __version__):
            raise OptionError(
                f"This machine has shardstrap {__version__}, but {name} has {node['version']}. "
                "Install one version on both, or pass --ship to run this machine's there."
            )


def _check_reach(nodes: list[Node]) -> None:
    first: dict[tuple[str, bool], str] = {}
    for node in nodes:
        for problem, needed in node["problems"]:
            first.setdefault((problem, needed), f"On {node['name']}: {problem}")
    if fatal := [line for (_, needed), line in first.items() if needed]:
        opening = "Nothing was submitted, because the cluster cannot reach all that the run needs."
        raise StorageError("\n  ".join([opening, *fatal]))
    for line in first.values():
        terminal.warn(line)


def _ask(server: JobServer, question: dict[str, Any], environment: dict[str, Any]) -> list[Node]:
    """Run the probe as a job, and leave no trace of it in the cluster's list."""
    files = {
        "probe.py": Path(probe.__file__).read_bytes(),
        probe.QUESTION_FILE: json.dumps(question, default=str).encode(),
    }
    job_id = f"shardstrap-probe-{uuid.uuid4().hex[:12]}"
    server.start(job_id, "python probe.py", {**environment, "working_dir": server.upload(files)})
    try:
        job = wait_for(server, job_id, _PROBE_SECONDS)
        log = server.log(job_id)
    finally:
        with suppress(ShardstrapError):
            server.stop(job_id)
            server.forget(job_id)
    _, mark, answer = log.partition(probe.ANSWER_MARK)
    if mark:
        return list(json.loads(answer.partition("\n")[0]))
    if job.exit_code == 127:
        raise OptionError(
            "Jobs on the cluster find no `python`. Start Ray with its environment activated, "
            "so that it comes first on PATH."
        )
    told = job.message if job.exit_code is None else log
    ending = "\n  ".join(told.strip().splitlines()[-8:])
    raise RunError(
        f"The cluster could not run a short test job, so nothing was submitted:\n  {ending}\n"
        "If it could not install a package, install shardstrap on every node beforehand, "
        "as cluster/Dockerfile does."
    )
