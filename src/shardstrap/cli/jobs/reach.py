"""Whether a cluster reaches the data and folders that a run names.

`places` describes them on the submitting machine, and `find_problems` runs on each node. A folder
of the same name there proves nothing: a node in a container will gladly make its own /home/me,
and the results would be lost with it. So the node has to find a marker that was left here.
"""

from __future__ import annotations

import hashlib
import os
import uuid
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shardstrap.data.reading.listing import list_files
from shardstrap.errors import ShardstrapError
from shardstrap.runs.manifest import CHECKPOINTS
from shardstrap.storage import Location

if TYPE_CHECKING:
    from collections.abc import Iterator

    from shardstrap.runs.config.model import Config

_REMEDY = "Use an s3:// URL, or a file system that this machine and the cluster share"


@contextmanager
def places(config: Config, out: str, history: str | None) -> Iterator[list[dict[str, Any]]]:
    """Describe what the run reads and writes, for as long as the markers are in place."""
    sources = dict.fromkeys(
        (path, data.format)
        for data in (variant.data for variant in config.variants)
        for path in ([data.path] if isinstance(data.path, str) else data.path)
    )
    results = config.locate(out)
    folders = {
        "--out": results.url,
        "--history": None if history is None else config.locate(history).url,
        "checkpoint": config.compute.checkpoint or (results / CHECKPOINTS).url,
        "scratch": config.compute.scratch,
    }
    with ExitStack() as markers:
        yield [
            *(_source(Location(path), format_, history is not None) for path, format_ in sources),
            *(_folder(role, Location(url), markers) for role, url in folders.items() if url),
        ]


def _source(location: Location, format_: str | None, with_history: bool) -> dict[str, Any]:
    listing = None
    if location.is_local:
        with suppress(ShardstrapError):  # It may be on a disk that only the cluster has.
            listing = _listing(location, format_)
    # In a history, a night without its data is recorded and reported, and the rest still runs.
    needed = listing is not None or not with_history
    return {
        "role": "data",
        "url": location.url,
        "format": format_,
        "listing": listing,
        "needed": needed,
    }


def _folder(role: str, location: Location, markers: ExitStack) -> dict[str, Any]:
    marker = None
    if location.is_local:
        marker = _existing_part(location) / f".shardstrap-probe-{uuid.uuid4().hex}"
        with suppress(OSError):  # Then the cluster will not find it.
            marker.touch()
            markers.callback(marker.unlink, missing_ok=True)
    return {"role": role, "url": location.url, "marker": marker and str(marker), "needed": True}


def find_problems(
    described: list[dict[str, Any]], storage_options: dict[str, Any], *, head: bool
) -> list[tuple[str, bool]]:
    """What this node cannot reach, each with whether the run needs it."""
    problems = []
    failed: list[str] = []  # The checkpoints are usually in --out, and one message will do.
    for place in described:
        if any(place["url"].startswith(f"{url}/") for url in failed):
            continue
        if head or _concerns_workers(place):
            check = _data_problem if place["role"] == "data" else _folder_problem
            try:
                problem = check(Location(place["url"], storage_options), place)
            except ShardstrapError as error:
                problem = str(error)
            if problem is not None:
                problems.append((problem, place["needed"]))
                failed.append(place["url"])
    return problems


def _concerns_workers(place: dict[str, Any]) -> bool:
    """The driver, on the head, writes the results. Workers write partitions and rows' results."""
    if place["role"] == "checkpoint":  # They do without a folder that only the head has.
        return place["marker"] is None or _sees(place["marker"])
    return place["role"] in ("data", "scratch")


def _data_problem(location: Location, place: dict[str, Any]) -> str | None:
    try:
        listing = _listing(location, place["format"])
    except ShardstrapError:
        if place["listing"] is None:
            raise
        return f"The data {location} are on this machine, and cannot be read there. {_REMEDY}."
    if place["listing"] not in (None, listing):
        return f"The data {location} are other files there than on this machine. {_REMEDY}."
    return None


def _folder_problem(location: Location, place: dict[str, Any]) -> str | None:
    from shardstrap.results.publication import check_writable

    if (marker := place["marker"]) is not None:
        # A node that has more of the path than the submitter has a disk of its own mounted there.
        mounted = Path(marker).parent in _existing_part(location).parents
        if not mounted and not _sees(marker):
            return f"{place['role']} {location} is not shared with this machine. {_REMEDY}."
    # No folder is made for the test: another node would remove it while this one writes.
    check_writable(Location(_existing_part(location)) if location.is_local else location)
    return None


def _sees(marker: str) -> bool:
    with suppress(OSError):
        os.listdir(Path(marker).parent)  # Makes NFS look again.
    return os.path.exists(marker)


def _listing(location: Location, format_: str | None) -> str:
    files, _ = list_files(location, format_)
    # What follows the bar in a local file's version holds on one host only.
    versions = [(file.name, file.stored.version.partition("|")[0]) for file in files]
    return hashlib.sha256(repr(versions).encode()).hexdigest()


def _existing_part(location: Location) -> Path:
    path = Path(location.url)
    return next((part for part in (path, *path.parents) if os.path.exists(part)), Path(path.anchor))
