"""Ray: a loopback-only one of our own, the caller's, or a cluster joined by address."""

import ipaddress
import logging
import os
import pkgutil
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil
import ray

from shardstrap.engine.executors.base import (
    CANCEL_SECONDS,
    RETRIES,
    Executor,
    Handle,
    Node,
    RemoteCall,
    check_budget,
    check_listening,
    lost_work,
    references,
    unreachable,
)
from shardstrap.engine.executors.interrupt import obey
from shardstrap.engine.executors.machine import machine_memory, one_blas_thread
from shardstrap.errors import RunError

_INTAKE_SECONDS = 0.5
_PRIVATE_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Listen on loopback only.
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # Under `uv run`, do not upload the working folder.
}
_PRIVATE_NAMES = {
    # Ray reads two of those variables when it is imported, which may have happened already.
    ("ray._private.ray_constants", "ENABLE_RAY_CLUSTER"): False,
    ("ray._private.ray_constants", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"): False,
    # With the dashboard and usage reports both off, Ray still starts the dashboard's process,
    # whose only act is to ask the cloud metadata addresses which provider this is.
    ("ray._private.node:Node", "start_api_server"): lambda *_, **__: None,
}
# A socket's path may have 107 bytes, and Ray adds about 70 to the temporary folder.
_LONGEST_TEMPORARY_FOLDER = 20
_SMALLEST_OBJECT_STORE = 80 * 2**20
# What a worker process takes for Python and its libraries, besides its task's budget.
_PROCESS_BYTES = 400 * 10**6


def _call(call: RemoteCall, *values: Any) -> Any:
    obey(lambda: False)  # Ray interrupts a cancelled task by itself.
    return call(*values)


def _call_each(call: RemoteCall, *values: Any) -> Iterator[Any]:
    with one_blas_thread():
        yield from call(*values)


def _not_private(cause: str) -> RunError:
    return RunError(
        f"Ray {ray.__version__} cannot be kept to this machine's loopback address: {cause}. Use "
        "executor='local', or start Ray yourself and give its address, or upgrade shardstrap."
    )


def _exposed(processes: set[psutil.Process]) -> str | None:
    """An address beyond loopback on which one of these processes listens."""
    for process in processes:
        with suppress(psutil.Error):
            connections = getattr(process, "net_connections", None) or process.connections
            for local in (c.laddr for c in connections("tcp") if c.status == psutil.CONN_LISTEN):
                if not ipaddress.ip_address(local.ip.removeprefix("::ffff:")).is_loopback:
                    return f"{local.ip}:{local.port}"
    return None


@contextmanager
def private_ray() -> Iterator[None]:
    """While this lasts, a Ray started in this process talks to loopback and nothing else."""
    with ExitStack() as undo:
        for name, value in _PRIVATE_ENVIRONMENT.items():
            if name in os.environ:
                undo.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                undo.callback(os.environ.pop, name, None)
            os.environ[name] = value
        for (path, name), replacement in _PRIVATE_NAMES.items():
            try:
                owner = pkgutil.resolve_name(path)
                undo.callback(setattr, owner, name, getattr(owner, name))
            except (ImportError, AttributeError):
                raise _not_private(f"it has no {name} in {path}") from None
            setattr(owner, name, replacement)
        yield


def _init(**options: Any) -> None:
    with warnings.catch_warnings():
        # Some versions advise on GPUs, of which we use none.
        warnings.filterwarnings("ignore", "Tip: In future versions of Ray", FutureWarning)
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)


def object_store_bytes(memory: int, shared_memory: int | None) -> tuple[int, bool]:
    """The store's size, and whether shared memory, 64 MB in many containers, can hold it."""
    wanted = max(memory // 2, _SMALLEST_OBJECT_STORE)
    return wanted, shared_memory is None or shared_memory >= wanted


def _node(node: dict[str, Any]) -> Node:
    cores, memory = int(node["Resources"]["CPU"]), int(node["Resources"].get("memory", 0))
    budget = max(memory // cores - _PROCESS_BYTES, memory // cores // 2)
    return Node(node["NodeManagerHostname"], cores, memory, budget)


class RayExecutor(Executor):
    """Ray tasks, with Ray's own retries for lost workers, nodes and objects."""

    streams = True

    def __init__(self, address: str | None, workers: int | None, memory: int | None = None) -> None:
        super().__init__(workers, memory)
        self._cleanup = ExitStack()
        self._remote: Any = None
        self._remote_each: Any = None
        self.joined = address is not None or ray.is_initialized()
        if address is not None and not ray.is_initialized():
            self._join(address)

    def _join(self, address: str) -> None:
        check_listening("Ray", address)
        try:
            _init(address=address)
        except Exception as error:
            ray.shutdown()
            raise unreachable("Ray", address, error) from None
        self._cleanup.callback(ray.shutdown)

    def _start(self) -> None:
        self._cleanup.enter_context(private_ray())
        short = len(tempfile.gettempdir()) <= _LONGEST_TEMPORARY_FOLDER or os.name == "nt"
        folder = tempfile.mkdtemp(prefix="ray", dir=None if short else "/tmp")
        self._cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        self._cleanup.callback(ray.shutdown)
        shared = shutil.disk_usage("/dev/shm").free if os.path.isdir("/dev/shm") else None
        store, fits = object_store_bytes(machine_memory(), shared)
        earlier = set(psutil.Process().children(recursive=True))
        try:
            _init(
                address="local",
                num_cpus=self.capacity().cores,
                num_gpus=0,
                object_store_memory=store,
                include_dashboard=False,
                _temp_dir=folder,
                **({} if fits else {"_plasma_directory": folder}),
            )
        except Exception as error:
            raise RunError(f"Ray did not start: {error}. Try executor='local'.") from error
        # The names above may all be there in a later Ray, and no longer do what they did.
        if address := _exposed(set(psutil.Process().children(recursive=True)) - earlier):
            self.close()
            raise _not_private(f"it listened on {address}, and was stopped")

    def _ready(self) -> None:
        if self._remote is not None:
            return
        options = {"num_cpus": 1, "max_retries": RETRIES}
        if self.joined:
            options["memory"] = memory = self.capacity().memory
            if not self.nodes():
                print("Waiting for the cluster's first worker.", file=sys.stderr, flush=True)
                ray.get(ray.remote(num_cpus=1, max_retries=RETRIES)(lambda: None).remote())
                check_budget(memory, self.nodes())
        else:
            self._start()
        self._remote_each = ray.remote(**options)(_call_each)
        self._remote = ray.remote(**options)(_call)

    def nodes(self) -> list[Node]:
        alive = (node for node in ray.nodes() if node["Alive"])
        working = (node for node in alive if node["Resources"].get("CPU", 0) >= 1)
        return [_node(node) for node in working if node["Resources"].get("memory")]

    def share(self, value: Any) -> Handle:
        self._ready()
        return Handle(ray.put(value))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        self._ready()
        return Handle(self._remote.remote(RemoteCall(function, arguments), *references(arguments)))

    def submit_each(
        self, count: int, generator: Callable[..., Iterator[Any]], *arguments: Any
    ) -> list[Handle]:
        self._ready()
        call, task = RemoteCall(generator, arguments), self._remote_each.options(num_returns=count)
        return [Handle(reference) for reference in task.remote(call, *references(arguments))]

    def watch(self, handle: Handle) -> Future[Any]:
        outcome: Future[Any] = Future()

        def finish(fetched: Future[Any]) -> None:
            error = fetched.exception()
            if error is None:
                outcome.set_result(fetched.result())
                return
            while isinstance(error, ray.exceptions.RayTaskError):
                error = error.cause
            lost = isinstance(error, ray.exceptions.RayError) or "No module named" in str(error)
            outcome.set_exception(lost_work("Ray", error) if lost else error)

        handle.reference.future().add_done_callback(finish)
        return outcome

    def cancel(self, handles: Sequence[Handle]) -> None:
        tasks = [handle.reference for handle in handles]
        # Ray aborts this process if a task is cancelled before its own thread has taken it in.
        with suppress(Exception):
            ray.wait(tasks, num_returns=len(tasks), timeout=_INTAKE_SECONDS, fetch_local=False)
        for task in tasks:
            with suppress(Exception):  # The cluster may be the thing that failed.
                ray.cancel(task)
        if self.joined:
            with suppress(Exception):
                ray.wait(tasks, num_returns=len(tasks), timeout=CANCEL_SECONDS, fetch_local=False)

    def close(self) -> None:
        self._cleanup.close()
