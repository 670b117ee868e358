"""What a cluster's nodes have installed, and what they reach.

This file is uploaded and run as a short job before the real one. It must run where shardstrap is
absent and Python is old, so it starts with the standard library alone.
"""

from __future__ import annotations

import hashlib
import json
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

QUESTION_FILE = "question.json"
ANSWER_MARK = "shardstrap-probe: "
_MOST_WORKERS = 16


def package_files(root: Path) -> dict[str, bytes]:
    """The files of the package at `root`, by their names in an archive."""
    names = (path.relative_to(root) for path in root.rglob("*") if path.is_file())
    return {
        f"shardstrap/{name.as_posix()}": (root / name).read_bytes()
        for name in names
        if not any(part == "__pycache__" or part.startswith(".") for part in name.parts)
    }


def fingerprint(files: dict[str, bytes]) -> str:
    """Tells apart two checkouts that have the same version number."""
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    return hashlib.sha256(json.dumps(digests, sort_keys=True).encode()).hexdigest()


def inspect_node(question: dict[str, Any], *, head: bool) -> dict[str, Any]:
    """This node's versions. Paths are checked only if it has the very code that asks."""
    node: dict[str, Any] = {
        "name": "the head" if head else f"worker {platform.node()}",
        "python": platform.python_version(),
        "executable": sys.executable,
        "libraries": {name: _installed(name) for name in question["libraries"]},
        "version": None,
        "problems": None,
    }
    try:
        import shardstrap

        node["version"] = shardstrap.__version__
        if fingerprint(package_files(Path(shardstrap.__file__).parent)) == question["code"]:
            from shardstrap.cli.jobs.reach import find_problems

            node["problems"] = find_problems(question["places"], question["storage"], head=head)
    except (ImportError, SyntaxError, AttributeError) as error:
        node["failure"] = f"{type(error).__name__}: {error}"
    return node


def _installed(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _inspect_workers(question: dict[str, Any]) -> list[dict[str, Any]]:
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    ray.init(address="auto", logging_level="ERROR", log_to_driver=False)
    here = ray.get_runtime_context().get_node_id()
    workers = [
        node["NodeID"]
        for node in ray.nodes()
        if node["Alive"] and node["Resources"].get("CPU", 0) >= 1 and node["NodeID"] != here
    ]
    # No core is asked for, so a busy cluster answers at once. Soft, as a spot node may vanish.
    task = ray.remote(num_cpus=0)(inspect_node)
    placings = [NodeAffinitySchedulingStrategy(node, soft=True) for node in workers[:_MOST_WORKERS]]
    tasks = [task.options(scheduling_strategy=on).remote(question, head=False) for on in placings]
    return list(ray.get(tasks))


def main() -> None:
    question = json.loads(Path(QUESTION_FILE).read_text("utf-8"))
    nodes = [inspect_node(question, head=True)]
    if nodes[0]["problems"] is not None and _installed("ray"):
        nodes += _inspect_workers(question)
    print(ANSWER_MARK + json.dumps(nodes))


if __name__ == "__main__":
    main()
