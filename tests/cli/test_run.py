import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import shardstrap as ss
from shardstrap.storage import Location
from support.command_line import CONFIG, loans, shardstrap

BROKEN = CONFIG[CONFIG.index("[[analysis]]") :].replace("gap", "broken").replace("* x", "* xx")


def storage_table(options):
    def inline(value):
        if not isinstance(value, dict):
            return json.dumps(value)
        return "{" + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + "}"

    return f"storage_options = {inline(options)}\n"


def test_a_config_gives_the_numbers_of_the_python_call(project):
    outcome = project.run()
    expected = ss.sorted_effects(
        loans(),
        "y ~ d * x",
        treatment="d",
        grid=[0.1, 0.3, 0.5, 0.9],
        resampling=ss.Resampling(draws=24, seed=1),
    )
    stored = ss.load(project.out / "gap")
    assert outcome.status == 0
    np.testing.assert_allclose(stored.draws["sorted"], expected.draws["sorted"], atol=1e-10)
    pd.testing.assert_frame_equal(
        pd.read_csv(project.out / "gap/sorted.csv"), expected.tables["sorted"], check_dtype=False
    )
    assert expected.sentence() in " ".join(outcome.out.split())
    assert outcome.out.endswith(f"Report: {project.out / 'report.html'}\n")
    assert "\r" not in outcome.err
    assert "\x1b" not in outcome.err
    manifest = project.read("manifest.json")
    assert manifest["format_version"] == 1
    assert manifest["data_fingerprint"] == expected.provenance["data_fingerprint"]
    assert manifest["options"]["resampling"] == {"draws": 24, "seed": 1}


def test_more_draws_resume_from_the_shards_in_the_output_folder(project):
    project.run()
    project.run("--draws", 40)
    assert ss.load(project.out / "gap").provenance["replicates"] == {"computed": 16, "resumed": 24}


def test_new_data_never_reuse_a_result_and_their_shards_replace_the_old(project):
    project.run()
    (old,) = (project.out / "checkpoints").iterdir()
    project.write_data(effect=2)
    project.run()
    assert project.variant()["headlines"][0]["estimate"] == pytest.approx(2, abs=0.2)
    assert len(list((project.out / "checkpoints").iterdir())) == 1
    assert not old.exists()


def test_a_caution_is_labelled_as_one_in_the_log(project):
    project.write_config(CONFIG + 'resampling.cluster = "few"\n')
    loans().assign(few=lambda f: f.index % 3).to_csv(project.folder / "loans.csv", index=False)
    assert "Caution: gap: " in project.run().err


def test_a_folder_is_not_taken_for_a_config(project):
    outcome = shardstrap("plan", project.folder)
    assert outcome.status == 2 and "is a folder" in outcome.err


def test_a_calibration_is_not_submitted_with_a_history():
    options = "--out", "out", "--simulations", "9", "--history", "past"
    outcome = shardstrap("submit", "any.toml", *options)
    assert outcome.status == 2 and "no history" in outcome.err


def test_a_result_is_not_reused_with_stale_notes_on_dropped_rows(project):
    project.run()
    with (project.folder / "loans.csv").open("a") as file:
        file.write(",1,0.5\n")
    assert "Note: gap: Dropped 1 of" in project.run().err
    assert any("missing" in note for note in ss.load(project.out / "gap").notes)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (("* x", "* xx"), (), "Did you mean 'x'"),
        (("loans.csv", "gone.csv"), (), "gone.csv"),
        (("draws", "drawz"), (), "Did you mean 'draws'"),
        (("", ""), ("--draws", "many"), "--draws"),
        (("", ""), ("--executor", "rya"), "Did you mean 'ray'"),
        (("", ""), ("--date", "31/03/2025"), "YYYY-MM-DD"),
        (("", ""), ("--memory", "1kB"), "memory"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_earlier_results(project, edit, options, message):
    project.run()
    before = project.files()
    project.write_config(CONFIG.replace(*edit))
    outcome = project.run(*options)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert project.files() == before


def test_one_failing_analysis_does_not_stop_the_others(project):
    project.write_config(CONFIG.replace("[[analysis]]", f"{BROKEN}\n[[analysis]]"))
    outcome = project.run()
    assert outcome.status == 1
    assert "Error in broken" in outcome.err
    assert ss.load(project.out / "gap").n == 240
    assert "&#39;xx&#39;" in project.read("report.html")
    assert project.read("summary.json")["message"] == "1 of 2 analyses failed."


def test_a_fault_of_ours_is_a_message_too(project, monkeypatch):
    monkeypatch.setattr("shardstrap.methods.analysis.Planned.run", lambda self: 1 / 0)
    outcome = project.run()
    assert outcome.status == 1
    assert "ZeroDivisionError" in outcome.err


@pytest.mark.parametrize("name", ["report.html", "manifest.json", "gap/result.json"])
def test_a_file_we_did_not_write_stops_the_run_before_any_work(project, name):
    (project.out / name).parent.mkdir(parents=True)
    (project.out / name).write_text("mine")
    outcome = project.run()
    assert outcome.status == 2
    assert f"{name} was not written by shardstrap" in outcome.err
    assert [path for path in project.out.rglob("*") if path.is_file()] == [project.out / name]


def test_a_disk_that_fills_at_the_report_leaves_the_whole_earlier_run(project, monkeypatch):
    project.run()
    before, write = project.files(), Location.write_bytes

    def fill(location, content):
        with location.errors("write"):
            if location.name == "report.html":
                raise OSError(errno.ENOSPC, "No space left on device")
        write(location, content)

    monkeypatch.setattr(Location, "write_bytes", fill)
    project.write_data(effect=2)
    outcome = project.run()
    assert outcome.status == 1
    assert "report.html: the disk is full" in outcome.err
    assert project.files() == before


def test_the_report_is_rebuilt_the_same_without_the_data(project):
    project.write_config(CONFIG + "vary.level = [0.9, 0.95]\n[[check]]\nmax_change = 0.1")
    project.night(1)
    project.write_data(effect=2)
    project.night(2)
    before = project.files()
    for path in project.folder / "loans.csv", project.config, project.out / "report.html":
        path.unlink()
    shutil.rmtree(project.history)
    assert shardstrap("report", project.out).status == 0
    assert project.files() == before
    assert "no run at" in shardstrap("report", project.folder).err


def test_data_results_and_history_on_s3_keep_secrets_out(project, s3):
    secret = "wJalr-not-a-real-secret"
    s3.fs.put_file(str(project.folder / "loans.csv"), f"{s3.url}/loans.csv")
    options = s3.options | {"key": "AKIA-not-a-real-key", "secret": secret}
    project.write_config(storage_table(options) + CONFIG.replace("loans", f"{s3.url}/loans"))
    command = ["run", project.config, "--out", f"{s3.url}/out", "--history", f"{s3.url}/past"]
    outcomes = [shardstrap(*command), shardstrap(*command)]
    outcomes.append(shardstrap("report", f"{s3.url}/out", "--config", project.config))
    assert [outcome.status for outcome in outcomes] == [0, 0, 0]
    assert "Same data and options" in outcomes[1].out
    assert ss.load(f"{s3.url}/out/gap", storage_options=s3.options).n == 240
    s3.fs.invalidate_cache()
    everything = b"".join(s3.fs.cat_file(name) for name in s3.fs.find(s3.url))
    assert b"not-a-real" not in everything + repr(outcomes).encode()

    missing = shardstrap("run", project.config, "--out", "s3://no-such-bucket/out")
    assert missing.status == 2
    assert "s3://no-such-bucket/out: the bucket does not exist" in missing.err


def test_plan_prints_text_or_json_and_writes_nothing(project):
    assert "projected memory" in shardstrap("plan", project.config).out
    outcome = shardstrap("plan", project.config, "--json", "--layout", "partitioned")
    (plan,) = json.loads(outcome.out)["analyses"]
    assert (plan["name"], plan["rows"], plan["layout"]) == ("gap", 240, "partitioned")
    assert sorted(os.listdir(project.folder)) == ["loans.csv", "run.toml"]
    project.write_config(CONFIG + BROKEN)
    outcome = shardstrap("plan", project.config)
    assert outcome.status == 2
    assert "gap: sorted_effects" in outcome.out


def test_help_imports_no_numerical_library():
    program = (
        "import sys; from shardstrap.cli.main import main; main(['--help']); print(*sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert "Exit status" in printed
    assert not {"numpy", "pandas", "pydantic", "fsspec", "matplotlib"} & set(printed.split())


def test_ctrl_c_stops_the_run_and_keeps_its_shards(project):
    command = ["run", project.config, "--out", project.out, "--draws", "1000000"]
    with subprocess.Popen(
        [sys.executable, "-m", "shardstrap", *command],
        stderr=subprocess.PIPE,
        text=True,
        # A test runner started in the background passes on an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            first = "checkpoints/**/0000000-*.parquet"
            while process.poll() is None and not any(project.out.glob(first)):
                time.sleep(0.02)
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130
    assert err.endswith("The same command resumes from the shards that had finished.\n")
    assert project.run().status == 0
    assert ss.load(project.out / "gap").provenance["replicates"]["resumed"] > 0
