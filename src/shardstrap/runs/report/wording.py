"""A run's findings in plain sentences, shared by the report, the summaries and the terminal."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from shardstrap.phrases import counted
from shardstrap.results.rounding import number_text, same_decimals
from shardstrap.runs.changes import headline_pairs, left_interval

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from shardstrap.runs.manifest import AnalysisRecord, Change, Manifest, VariantRecord, Verdict

STATUS_WORDS = {
    "failed": "Failed",
    "invalid": "Invalid",
    "skipped": "Skipped",
    "passed": "Passed",
}


def full_name(analysis: str, variant: str) -> str:
    """Return the name of an analysis, with the variant if it has several."""
    return f"{analysis} ({variant})" if variant else analysis


def overall(manifest: Manifest) -> str:
    """Return the run's verdict in a line."""
    total = counted(len(manifest.analyses), "analysis", "analyses")
    broken = sum(any(v.error for v in analysis.variants) for analysis in manifest.analyses)
    worst = [verdicts[0].status for verdicts in verdicts_by_check(manifest)]
    counts, checks = Counter(worst), counted(len(worst), "check")
    sentences = [f"{broken:,} of {total} failed."] if broken else []
    if counts["failed"]:
        sentences.append(f"{counts['failed']:,} of {checks} failed.")
    if counts["invalid"]:
        sentences.append(f"{counts['invalid']:,} of {checks} could not be applied.")
    if counts["passed"] == len(worst) > 0:
        sentences.append("The check passed." if len(worst) == 1 else f"All {checks} passed.")
    elif counts["skipped"] and not (counts["failed"] or counts["invalid"]):
        passed, skipped = counts["passed"], counts["skipped"]
        sentences.append(
            f"{passed:,} of {checks} passed, and {skipped:,} could not be evaluated."
            if passed
            else f"{'The check' if skipped == 1 else f'The {checks}'} could not be evaluated."
        )
    sentences = sentences or [f"{total} finished."]
    if count := len(attention(manifest)):
        sentences.append(f"There {'is' if count == 1 else 'are'} {counted(count, 'warning')}.")
    return " ".join(sentences)


def attention(manifest: Manifest) -> list[tuple[str, str, str]]:
    """Return the warnings about the data and then the cautions: their kind, analyses and text."""
    names: dict[tuple[str, str], list[str]] = {}
    for kind, field in ("Data", "warnings"), ("Caution", "cautions"):
        for analysis in manifest.analyses:
            done = {v.label: getattr(v, field) for v in analysis.done}
            for text in once_each(done):
                names.setdefault((kind, text), []).append(analysis.name)
    return [(kind, ", ".join(having), text) for (kind, text), having in names.items()]


def mood(manifest: Manifest) -> str:
    """Return "passed" only if nothing failed, went unchecked or calls for a look."""
    unchecked = any(verdict.status == "skipped" for verdict in manifest.checks)
    return (
        "failed"
        if manifest.exit_status
        else "warned"
        if unchecked or attention(manifest)
        else "passed"
    )


def verdicts_by_check(manifest: Manifest) -> list[list[Verdict]]:
    """Return each check's verdicts, worst first: a check that fails for one variant has failed."""
    groups: dict[int, list[Verdict]] = {}
    for verdict in sorted(manifest.checks, key=lambda v: list(STATUS_WORDS).index(v.status)):
        groups.setdefault(verdict.check, []).append(verdict)
    return list(groups.values())


def check_title(verdict: Verdict) -> str:
    """Return the user's name for a check with its rule, or the rule alone."""
    return f"{verdict.name} ({verdict.rule})" if verdict.name else verdict.rule


def evidence(verdicts: Sequence[Verdict]) -> list[tuple[str, str]]:
    """Return the status and the figures for each variant of a check; once if all are alike."""
    if len({(verdict.status, verdict.detail) for verdict in verdicts}) == 1:
        return [(verdicts[0].status, verdicts[0].detail)]
    worst = verdicts[0].status
    return [
        (v.status, f"{v.variant}{'' if v.status == worst else f' ({v.status})'}: {v.detail}")
        for v in verdicts
    ]


def changes(manifest: Manifest) -> list[tuple[str, str]]:
    """Return what changed in each analysis's first variant, and in others that need a look."""
    lines = []
    for analysis in manifest.analyses:
        done = analysis.done
        if len(texts := {what_changed(variant, manifest) for variant in done}) <= 1:
            lines += [(analysis.name, text) for text in texts]
            continue
        told = [done[0], *filter(_needs_a_look, done[1:])]
        lines += [(full_name(analysis.name, v.label), what_changed(v, manifest)) for v in told]
        if len(told) < len(done):
            name, text = lines.pop()
            lines.append((name, f"{text} No other variant stands out."))
    return lines


def _needs_a_look(variant: VariantRecord) -> bool:
    if (change := variant.change) is None:
        return True
    if change.test is not None:
        return any(move.significant for move in change.moves) or bool(
            change.curve and change.curve.significant
        )
    left = any(left_interval(*pair) for pair in headline_pairs(variant))
    return left or bool(change.curve and change.curve.outside)


def finding(analysis: AnalysisRecord) -> str:
    """Return the sentence of the first variant with a result, and the range of the others."""
    if not (done := analysis.done):
        return ""
    first = done[0]
    if not first.label:
        return first.sentence
    text = f"{first.sentence} That is the variant \u201c{first.label}\u201d"
    if len(done) < 2 or not first.headlines:
        return f"{text}."
    estimates = [{h.row: h.estimate for h in variant.headlines} for variant in done]
    by_row = [[own.get(headline.row) for own in estimates] for headline in first.headlines]
    if any(None in row for row in by_row):
        return f"{text}."
    values = np.array(by_row, dtype=np.float64)
    text += "; over both" if len(done) == 2 else f"; over all {len(done):,}"
    if len(values) > 1:
        spread = number_text(np.ptp(values, axis=1).max(), 2)
        return f"{text}, the estimates differ by up to {spread}."
    low, high = number_text(values.min(), 3), number_text(values.max(), 3)
    span = f"stays at {low}" if low == high else f"runs from {low} to {high}"
    return f"{text}, the estimate {span}."


def once_each(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Return each of the variants' notes once, naming its variants unless all of them have it."""
    labels: dict[str, list[str]] = {}
    for label, own in notes.items():
        for note in own:
            labels.setdefault(note, []).append(label)
    return [
        note if len(having) == len(notes) else f"{note} ({'; '.join(having)})"
        for note, having in labels.items()
    ]


def cautions(analysis: AnalysisRecord) -> list[str]:
    """Return the cautions of an analysis's variants."""
    return once_each({v.label: v.cautions for v in analysis.done})


def what_changed(variant: VariantRecord, manifest: Manifest) -> str:
    """Return how a variant differs from the previous run."""
    if (change := variant.change) is None:
        return "No earlier run has a result to compare with."
    if not (change.data_changed or change.options_changed):
        return "Same data and options."
    sentences = []
    if change.run is not None and change.run != manifest.previous:
        sentences.append(f"Its last result is from {change.run.date}.")
    if not change.data_changed:
        sentences.append("Same data.")
    elif change.n == variant.n:
        sentences.append(f"The data changed; still {change.n:,} rows.")
    else:
        sentences.append(f"The data changed, from {change.n:,} to {variant.n:,} rows.")
    if change.options_changed:
        sentences.append(f"Options changed: {', '.join(change.options_changed)}.")
    if change.test is not None:
        tested = _tested(change)
        return " ".join([*sentences, *tested, change.assumption if tested else ""]).rstrip()
    left = [left_interval(*pair) for pair in headline_pairs(variant)]
    if known := [outside for outside in left if outside is not None]:
        if len(known) == 1:
            place = "outside" if known[0] else "inside"
            sentences.append(f"The estimate is {place} the earlier interval.")
        else:
            sentences.append(f"{_outside(sum(known), len(known), 'estimates')} earlier intervals.")
    if (curve := change.curve) is not None:
        points = _outside(curve.outside, curve.points, "points of the curve")
        sentences.append(
            f"{points} earlier band; the largest move is {number_text(curve.largest, 3)}."
        )
    if change.untested and change.data_changed:
        sentences.append(f"That is no test of the change, because {change.untested}.")
    return " ".join(sentences)


def _tested(change: Change) -> list[str]:
    sentences, how = (
        [],
        "on paired draws" if change.test == "paired" else "between independent samples",
    )
    if len(change.moves) == 1 and (move := change.moves[0]).reach is not None:
        ends = same_decimals([move.change, move.change - move.reach, move.change + move.reach])
        verdict = "significant" if move.significant else "not significant"
        sentences.append(
            f"The estimate moved by {ends[0]} ({ends[1]} to {ends[2]}), which is {verdict} {how}."
        )
    elif change.moves:
        count = sum(move.significant for move in change.moves)
        sentences.append(
            f"{count or 'None'} of the {len(change.moves):,} estimates moved significantly {how}."
        )
    if (curve := change.curve) is not None and curve.significant is not None:
        largest = number_text(curve.largest, 3)
        moved = f"moved significantly at {curve.significant:,} of {curve.points:,} points"
        moved = moved if curve.significant else "did not move significantly"
        sentences.append(f"The curve {moved}; the largest move is {largest}.")
    return sentences


def _outside(count: int, total: int, things: str) -> str:
    if not count:
        return f"All {total:,} {things} are inside the"
    return f"{count:,} of {total:,} {things} {'is' if count == 1 else 'are'} outside the"
