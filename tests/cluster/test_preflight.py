"""What is checked before a job starts, for clusters unlike the one that the tests can start."""

import json
import subprocess
import sys
from dataclasses import replace
from importlib import metadata

import pytest

from shardstrap.cli.jobs import driver, preflight, probe, reach
from shardstrap.errors import ShardstrapError
from shardstrap.limits import MAX_DRAWS
from shardstrap.runs.config.loading import load_config
from shardstrap.runs.config.model import Overrides
from shardstrap.version import __version__
from support.command_line import CONFIG, Project
from support.s3_proxy import s3_proxy

LIBRARIES = {r.name: metadata.version(r.name) for r in preflight._requirements()}


class Uploads:
    def upload(self, files):
        self.files = files
        return "gcs://package.zip"


def node(name="the head", libraries=(), **changes):
    found = {"python": "3.12.1", "executable": "/usr/bin/python", "version": __version__}
    return (
        {"name": name, "libraries": LIBRARIES | dict(libraries), "problems": []} | found | changes
    )


@pytest.fixture
def prepare(monkeypatch):
    """Prepare a cluster whose probes give these answers, in turn."""

    def with_answers(*answers, ship=False, server=None):
        remaining = list(answers)
        monkeypatch.setattr(preflight, "_ask", lambda *_: remaining.pop(0))
        environment = preflight.prepare_cluster(server or Uploads(), [], {}, ship=ship)
        assert not remaining
        return environment

    return with_answers


def test_the_probe_runs_where_nothing_is_installed(tmp_path):
    question = {"code": "", "libraries": ["numpy"], "places": [], "storage": {}}
    (tmp_path / probe.QUESTION_FILE).write_text(json.dumps(question))
    bare = [sys.executable, "-I", "-S", probe.__file__]
    printed = subprocess.run(bare, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    (head,) = json.loads(printed.removeprefix(probe.ANSWER_MARK))
    assert (head["version"], head["libraries"], head["problems"]) == (None, {"numpy": None}, None)


def test_a_cluster_with_this_code_gets_nothing_shipped(prepare):
    assert prepare([node(), node("worker a")]) == {}


def test_a_bare_cluster_gets_the_package_as_files_and_only_its_libraries_by_name(prepare):
    bare = node(version=None, problems=None, libraries={"numba": None, "numpy": "1.26.4"})
    environment = prepare([bare], [node()], server=(server := Uploads()))
    assert environment["py_modules"] == ["gcs://package.zip"]
    assert [name.partition(">")[0] for name in environment["pip"]["packages"]] == ["numba", "numpy"]
    assert "shardstrap/runs/report/templates/report.html" in server.files
    assert not any("__pycache__" in name for name in server.files)


def test_a_worker_without_the_package_has_it_shipped(prepare):
    lacking = node("worker a", version=None, problems=None)
    assert "py_modules" in prepare([node(), lacking], [node(), node("worker a")])


def test_ship_sends_the_package_unasked(prepare):
    assert "py_modules" in prepare([node()], ship=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": "0.0.9"}, r"worker a has 0\.0\.9.*--ship"),
        ({"python": "3.10.14"}, r"needs Python >=3\.11.*has Python 3\.10\.14"),
        ({"libraries": {"ray": "2.9.0"}}, r"and Ray 2\.9\.0\. Upgrade"),
        ({"libraries": {"ray": None}}, "not the Python that has Ray"),
        ({"problems": [("No data.", True)]}, "On worker a: No data"),
    ],
)
def test_a_node_that_cannot_run_the_job_is_named(prepare, changes, message):
    with pytest.raises(ShardstrapError, match=message):
        prepare([node(), node("worker a", **changes)])


def test_a_shipped_package_that_does_not_load_is_an_error(prepare):
    broken = node(version=None, problems=None, failure="ImportError: libgomp")
    with pytest.raises(ShardstrapError, match=r"does not load on the head \(ImportError: libgomp"):
        prepare([broken], [broken])


def problems(project, out, history=None, *, meanwhile=lambda: None, head=True):
    """Describe the places, change the disk into the node's, and ask the node."""
    with reach.places(load_config(project.config), str(out), history) as described:
        meanwhile()
        return reach.find_problems(json.loads(json.dumps(described)), {}, head=head)


def test_shared_folders_pass_and_are_left_as_they_were(tmp_path):
    project = Project(tmp_path)
    assert problems(project, project.out, str(project.history)) == []
    assert sorted(path.name for path in tmp_path.iterdir()) == ["loans.csv", "run.toml"]


def test_folders_are_probed_under_the_names_that_the_run_will_use(tmp_path):
    config = load_config(Project(tmp_path).config, Overrides(date="2025-03-01"))
    with reach.places(config, f"{tmp_path}/{{date}}", f"{tmp_path}/{{date:%Y}}") as described:
        urls = {place["role"]: place["url"] for place in described}
    assert (urls["--out"], urls["--history"]) == (f"{tmp_path}/2025-03-01", f"{tmp_path}/2025")


def test_other_data_under_the_same_name_are_caught(tmp_path):
    project = Project(tmp_path)
    ((text, needed),) = problems(project, project.out, meanwhile=lambda: project.write_data(rows=9))
    assert needed and "other files there" in text


def test_a_folder_of_the_same_name_is_not_enough_but_a_disk_of_the_clusters_own_is(tmp_path):
    project = Project(tmp_path)

    def unshared():
        next(tmp_path.glob(".shardstrap-probe-*")).unlink()

    def mounted():
        unshared()
        (tmp_path / "volume").mkdir()

    out = tmp_path / "volume" / "out"
    assert "is not shared" in problems(project, out, meanwhile=unshared)[0][0]
    assert problems(project, out, meanwhile=unshared, head=False) == []
    assert problems(project, out, meanwhile=mounted) == []


def test_a_worker_that_cannot_write_the_checkpoints_is_caught(tmp_path, s3, s3_endpoint):
    config = load_config(Project(tmp_path).config)
    with (
        s3_proxy(s3_endpoint, lambda method, path: (403, "AccessDenied")) as options,
        reach.places(config, f"{s3.url}/out", None) as described,
    ):
        ((text, needed),) = reach.find_problems(described, options, head=False)
    assert needed and f"Cannot write to {s3.url}/out/checkpoints" in text


def test_a_job_stops_itself_at_its_time_limit(tmp_path):
    project, job = Project(tmp_path), tmp_path / "job"
    job.mkdir()
    config = load_config(project.config, Overrides(draws=MAX_DRAWS))
    for name, content in driver.job_files(config, str(project.out), None).items():
        (job / name).write_bytes(content)
    command = [sys.executable, "-m", driver.__name__, "1"]
    done = subprocess.run(command, cwd=job, capture_output=True, text=True, timeout=120)
    assert done.returncode == 143
    assert "reached its time limit" in done.stderr


def test_a_night_without_data_is_still_submitted_for_the_history_to_record(tmp_path, prepare):
    project = Project(tmp_path)
    (tmp_path / "loans.csv").unlink()
    assert [needed for _, needed in problems(project, project.out)] == [True]
    found = problems(project, project.out, str(project.history))
    assert len(found) == 1
    assert prepare([node(problems=found)]) == {}


def test_a_list_of_files_is_checked_and_sent(tmp_path):
    project, job = Project(tmp_path), tmp_path / "job"
    project.write_data(name="more.csv")
    project.write_config(CONFIG.replace('"loans.csv"', '["loans.csv", "more.csv"]'))
    config = load_config(project.config)
    job.mkdir()
    for name, content in driver.job_files(config, "out", None).items():
        (job / name).write_bytes(content)
    assert driver.read_job(job)[0].variants[0].data.path == config.variants[0].data.path
    ((text, _),) = problems(project, project.out, meanwhile=(tmp_path / "more.csv").unlink)
    assert "more.csv" in text


def test_a_job_keeps_the_submitters_paths_and_date(tmp_path, monkeypatch):
    project, job = Project(tmp_path), tmp_path / "job"
    own_data = CONFIG[CONFIG.index("[[analysis]]") :].replace('"gap"', '"home"\ndata = "~/x.csv"')
    project.write_config(f'{CONFIG}{own_data}\n[compute]\ncheckpoint = "~/shards"\n')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "me"))
    config = load_config("run.toml", Overrides(data="in/{date}.csv", draws=7, simulations=20))
    config = replace(config, date=config.date.replace(year=2024))
    job.mkdir()
    for name, content in driver.job_files(config, "out/{date}", "history").items():
        (job / name).write_bytes(content)

    monkeypatch.chdir(job)
    monkeypatch.setenv("HOME", str(job))
    there, out, history = driver.read_job(job)
    assert [v.data.path for v in there.variants] == [v.data.path for v in config.variants]
    assert there.variants[1].data.path == str(tmp_path / "me" / "x.csv")
    assert there.compute.checkpoint == str(tmp_path / "me" / "shards")
    assert (there.date, there.overrides.draws, there.overrides.simulations) == (config.date, 7, 20)
    assert (out, history) == (str(tmp_path / "out" / "{date}"), str(tmp_path / "history"))
