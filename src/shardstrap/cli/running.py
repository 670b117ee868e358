"""``shardstrap run``: run a config, and print what it found."""

from __future__ import annotations

from typing import TYPE_CHECKING

from shardstrap.cli import terminal
from shardstrap.cli.compiling import compiling_notice
from shardstrap.results.display import summary_text
from shardstrap.results.markup import one_line, table_text, wrap
from shardstrap.runs.report import wording
from shardstrap.runs.report.charts import overlay_table
from shardstrap.runs.running import perform

if TYPE_CHECKING:
    from shardstrap.runs.config.model import Config
    from shardstrap.runs.manifest import Manifest, Results, Verdict


def run_config(config: Config, out_url: str, history_url: str | None = None) -> int:
    """Run a config into a folder, print what it found, and return the exit status."""
    with compiling_notice():
        run = perform(config, out_url, history_url, terminal.complain)
    if run.report is not None:
        _print_findings(run.manifest, run.results)
        terminal.say(f"Report: {run.report}")
    return run.manifest.exit_status


def _print_findings(manifest: Manifest, results: Results) -> None:
    """Print each analysis, what changed, and last the verdicts."""
    for analysis in manifest.analyses:
        done = {v.label: results[v.folder] for v in analysis.done}
        if not done:
            continue
        _heading(analysis.name)
        if len(analysis.variants) == 1:
            terminal.say(f"{summary_text(done.popitem()[1], notes=False)}\n")
        else:
            table = table_text(overlay_table(done))
            cautions = [wrap(f"Caution: {text}") for text in wording.cautions(analysis)]
            terminal.say("\n\n".join([wrap(wording.finding(analysis)), *cautions, f"{table}\n"]))
    if manifest.previous is not None:
        _heading(f"Since the run of {manifest.previous.date}")
        for name, text in wording.changes(manifest):
            terminal.say(wrap(f"{name}: {text}", "- "))
        terminal.say()
    if warned := [item for item in wording.attention(manifest) if item[0] == "Data"]:
        _heading("Data")
        terminal.say("".join(f"{wrap(f'{names}: {text}', '- ')}\n" for _, names, text in warned))
    if manifest.checks:
        _heading("Checks")
        for verdicts in wording.verdicts_by_check(manifest):
            _print_check(verdicts)
        terminal.say()
    if manifest.checks or manifest.exit_status:
        terminal.say(wording.overall(manifest))


def _heading(text: str) -> None:
    terminal.say(f"{text}\n{'=' * len(text)}")


def _print_check(verdicts: list[Verdict]) -> None:
    worst = verdicts[0]
    terminal.say(
        wrap(f"{worst.analysis}: {wording.check_title(worst)}", f"{worst.status.upper():8}")
    )
    for status, text in wording.evidence(verdicts):
        if status != "passed" or len(verdicts) == 1:
            terminal.say(wrap(text, " " * 8))
        if status == "invalid":
            terminal.complain(one_line(f"Error in check {worst.check}: {text}"))
