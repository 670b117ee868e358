"""Jobs on a Ray cluster that its real autoscaler grows from no workers."""

import json
import subprocess
import tempfile

import pytest

from support.command_line import Project, shardstrap
from support.loopback import HOST, free_port, is_listening, wait_until

AGENTS = "dashboard-agent-grpc", "runtime-env-agent", "metrics-export"
WORKER = {"CPU": 2, "object_store_memory": 3 * 10**8}
CLUSTER = {
    "cluster_name": "test",
    "max_workers": 1,
    "provider": {
        "type": "fake_multinode",
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "worker": {"resources": WORKER, "node_config": {}, "min_workers": 0, "max_workers": 1},
    },
    "auth": {},
    "file_mounts": {},
    "cluster_synced_files": [],
    "idle_timeout_minutes": 30,
    **{
        f"{kind}_commands": [] for kind in ("initialization", "setup", "head_setup", "worker_setup")
    },
    **{f"{kind}_start_ray_commands": [] for kind in ("head", "worker")},
}


@pytest.fixture(scope="module")
def dashboard(network, start, folder):
    (folder / "cluster.yaml").write_text(json.dumps(CLUSTER))
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="ray", dir="/tmp", ignore_cleanup_errors=True) as home:
        subprocess.run(["mount", "-t", "tmpfs", "none", home], check=True)
        start(
            "head",
            *("ray", "start", "--head", "--block", "--num-cpus=0", "--disable-usage-stats"),
            *(f"--node-ip-address={network['alpha']}", f"--dashboard-port={port}"),
            *("--object-store-memory=300000000", f"--autoscaling-config={folder}/cluster.yaml"),
            *(f"--{agent}-port={free_port()}" for agent in AGENTS),
            RAY_TMPDIR=home,
            RAY_FAKE_CLUSTER="1",
            RAY_enable_autoscaler_v2="0",
        )
        wait_until(
            lambda: is_listening(port) and "started" in (folder / "head.log").read_text(), "Ray"
        )
        yield f"--address=http://{HOST}:{port}"
        subprocess.run(["umount", "--lazy", home], check=True)


def test_from_no_workers_a_task_gets_a_modest_budget(dashboard, tmp_path):
    project = Project(tmp_path)
    job = shardstrap("submit", project.config, "--out", project.out, dashboard, "--wait")
    assert job.status == 0, job.err
    assert "Waiting for the cluster's first worker" in job.err
    budget = project.read("gap/result.json")["provenance"]["plan"]["memory_budget"]
    assert budget == 10**9


def test_a_calibration_runs_as_a_job(dashboard, tmp_path):
    project = Project(tmp_path)
    options = "--out", project.out, dashboard, "--wait", "--simulations=20"
    job = shardstrap("submit", project.config, *options)
    assert job.status == 0, job.err
    assert "uniform" in project.read("gap/coverage.csv")


def test_a_budget_beyond_the_workers_is_refused(dashboard, tmp_path):
    project = Project(tmp_path)
    options = "--out", project.out, dashboard, "--wait", "--memory=500TB"
    job = shardstrap("submit", project.config, *options)
    assert job.status == 2
    assert "largest node has" in job.err


@pytest.mark.parametrize("ending", ["stop", "time limit"])
def test_a_job_that_is_ended_leaves_no_copies_in_the_bucket(dashboard, ending, tmp_path, s3):
    compute = f'[compute]\nlayout = "partitioned"\npartition_rows = 1\nscratch = "{s3.url}/scratch"'
    storage = f'[storage_options]\nendpoint_url = "{s3.options["endpoint_url"]}"'
    project = Project(tmp_path, f"{compute}\n{storage}")
    options = ["--out", project.out, dashboard, "--draws=100000"]
    options += ["--time-limit=90"] if ending == "time limit" else []
    job = shardstrap("submit", project.config, *options).out.strip()
    wait_until(lambda: len(s3.fs.find(s3.url)) > 20, "partitions in the bucket", 600)
    if ending == "stop":
        assert shardstrap("stop", job, dashboard).out.startswith("Stopped")
    logs = shardstrap("logs", job, dashboard, "--wait")
    assert logs.status == 143, logs.out
    assert not s3.fs.find(s3.url)
