"""Start a Ray head and one worker on 127.0.0.1, to try `shardstrap submit` on one machine.

    python cluster/loopback.py

Nothing listens on another address, and nothing is sent off the machine. Ctrl-C stops both nodes,
and leaves any other Ray on the machine alone.
"""

import argparse
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

HOST = "127.0.0.1"
OBJECT_STORE_BYTES = 300 * 2**20
START_SECONDS = 300
ATTEMPTS = 3


def isolate(home: Path) -> None:
    """Set the environment of both nodes, and so of their jobs."""
    # A head asks the cloud metadata addresses where it is, unless its home has this file.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    (home / "token").write_text(os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32))
    for name in ("RAY_ADDRESS", "RAY_AUTH_TOKEN", "AWS_PROFILE", "AWS_SESSION_TOKEN"):
        os.environ.pop(name, None)
    os.environ.setdefault("XDG_CACHE_HOME", str(Path.home() / ".cache"))  # Keeps the font cache.
    os.environ.update(
        HOME=str(home),
        PATH=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        RAY_TMPDIR=str(home),
        RAY_AUTH_MODE="token",
        RAY_AUTH_TOKEN_PATH=str(home / "token"),
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",  # Listen on loopback only.
        RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="",  # Or the head would report that reports are off.
        AWS_ACCESS_KEY_ID="dummy-access-key",
        AWS_SECRET_ACCESS_KEY="dummy-secret-key",
        AWS_EC2_METADATA_DISABLED="true",
    )


def free_port(wanted: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, wanted))
        except (OSError, OverflowError):
            sys.exit(f"Port {wanted} is not free. Choose another with --port.")
        return int(probe.getsockname()[1])


def start_head(home: Path, port: int, dashboard_port: int, undo: ExitStack) -> subprocess.Popen:
    """Start a head that only coordinates, and return once it is up."""
    log = home / "head.log"
    options = {
        "node-ip-address": HOST,
        "port": port,
        "include-dashboard": "true",
        "dashboard-host": HOST,
        "dashboard-port": dashboard_port,
        "dashboard-agent-listen-port": free_port(),  # Given 0, Ray 2.52 records a wrong one.
        "ray-client-server-port": free_port(),
        "min-worker-port": 0,
        "max-worker-port": 0,
        "num-cpus": 0,
        "num-gpus": 0,
        "object-store-memory": OBJECT_STORE_BYTES,
    }
    command = ["ray", "start", "--head", "--block", "--no-monitor", "--disable-usage-stats"]
    head = subprocess.Popen(
        [*command, *(f"--{name}={value}" for name, value in options.items())],
        stdin=subprocess.DEVNULL,
        stdout=undo.enter_context(log.open("w")),
        stderr=subprocess.STDOUT,
        start_new_session=True,
    )
    undo.callback(stop_orphans, head)
    deadline = time.monotonic() + START_SECONDS
    while not (home / "ray" / "ray_current_cluster").exists():
        if head.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(log.read_text().strip().rpartition("\n")[2])
        time.sleep(0.1)
    return head


def stop_orphans(head: subprocess.Popen) -> None:
    """What a head that died has left is no longer our descendant, but is still in its group."""
    with suppress(ProcessLookupError):
        os.killpg(head.pid, signal.SIGKILL)
    head.wait()


def stop_descendants() -> None:
    """Kill both nodes, with the agents that would outlive them by a minute. They keep no data."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            process.kill()


def start_worker(head_port: int, cpus: int) -> None:
    """Start a node as Ray's `cluster_utils` does: `ray start` keeps no worker on loopback."""
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    parameters = RayParams(
        gcs_address=f"{HOST}:{head_port}",
        node_ip_address=HOST,
        num_cpus=cpus,
        num_gpus=0,
        object_store_memory=OBJECT_STORE_BYTES,
        node_manager_port=0,
        min_worker_port=0,
        max_worker_port=0,
        dashboard_agent_listen_port=None,
        include_log_monitor=False,
    )
    Node(parameters, head=False, shutdown_at_exit=False, spawn_reaper=False)


def start_nodes(home: Path, dashboard_port: int, cpus: int, undo: ExitStack) -> subprocess.Popen:
    """Start both nodes. Ray gives each a fixed time to come up, which a busy machine can miss."""
    for _ in range(ATTEMPTS):
        print("Starting a head and a worker...", file=sys.stderr)
        shutil.rmtree(home / "ray", ignore_errors=True)
        with ExitStack() as nodes:
            try:
                head = start_head(home, head_port := free_port(), dashboard_port, nodes)
                start_worker(head_port, cpus)
            except Exception as error:  # Ray raises plain ones.
                print(f"Ray did not start. {error}", file=sys.stderr)
                continue
            finally:
                nodes.callback(stop_descendants)  # Last, so it runs while their parents live.
            undo.push(nodes.pop_all())
            return head
    sys.exit(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--port", type=int, default=8265, help="the dashboard's; 0 for any")
    parser.add_argument("--cpus", type=int, default=os.cpu_count(), help="the worker's cores")
    arguments = parser.parse_args()
    dashboard_port = free_port(arguments.port)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(0))
    with ExitStack() as undo:
        home = Path(tempfile.mkdtemp(prefix="ray", dir="/tmp"))  # Socket paths must be short.
        undo.callback(shutil.rmtree, home, ignore_errors=True)
        isolate(home)
        head = start_nodes(home, dashboard_port, arguments.cpus, undo)
        print("Ready. Ctrl-C stops the cluster. In another terminal, set:", file=sys.stderr)
        print(f"export RAY_AUTH_TOKEN_PATH={home / 'token'}")
        print(f"export RAY_API_SERVER_ADDRESS=http://{HOST}:{dashboard_port}", flush=True)
        head.wait()
        sys.exit(f"The head stopped:\n{(home / 'head.log').read_text()}")


if __name__ == "__main__":
    main()
