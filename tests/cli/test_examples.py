from pathlib import Path

import pandas as pd

from shardstrap.cli.examples import all_examples
from shardstrap.runs.config.loading import load_config
from support.command_line import shardstrap

CONFIGS = Path(__file__).parents[2] / "configs"


def test_the_configs_folder_holds_every_examples_config():
    stored = {path.stem: path.read_text("utf-8") for path in CONFIGS.glob("*.toml")}
    assert stored == {name: example.config for name, example in all_examples().items()}
    assert all(load_config(CONFIGS / f"{name}.toml").variants for name in stored)


def test_examples_are_listed_and_a_wrong_name_gets_the_nearest(tmp_path):
    assert "nightly" in shardstrap("example").out
    outcome = shardstrap("example", "morgage", tmp_path)
    assert outcome.status == 2
    assert "Did you mean 'mortgage'" in outcome.err


def test_an_edited_example_is_replaced_only_by_force(tmp_path):
    assert [shardstrap("example", "mortgage", tmp_path).status for _ in range(2)] == [0, 0]
    (tmp_path / "mortgage.toml").write_text("# mine")
    assert shardstrap("example", "mortgage", tmp_path).status == 2
    assert (tmp_path / "mortgage.toml").read_text() == "# mine"
    assert shardstrap("example", "mortgage", tmp_path, "--force").status == 0


def test_the_nightly_example_catches_a_wrong_scale_and_a_stale_file(project):
    def failed(day):
        project.run("--draws", 40, "--history", project.history, "--date", f"2025-03-0{day}")
        checks = project.read("summary.json")["checks"]
        return {check["name"] for check in checks if check["status"] == "failed"}

    assert shardstrap("example", "nightly", project.folder, "--force").status == 0
    project.config, path = project.folder / "nightly.toml", project.folder / "loans.csv"
    assert failed(1) == set()
    assert project.read("summary.json")["status"] == "passed"
    loans = pd.read_csv(path)
    loans.assign(pd=loans.pd / 10)[50:].to_csv(path, index=False)
    assert failed(2) == {"Defaults are near what the score predicts"}
    assert "The snapshot is new" in failed(3)
