"""The two ways to run: from the prepared sample to tables and notes."""

from __future__ import annotations

import numpy as np

from shardstrap.arrays import Floats
from shardstrap.engine.linear import LinearDraws
from shardstrap.engine.replicates import Draws
from shardstrap.engine.session import Session
from shardstrap.inference.units import Units
from shardstrap.methods.breakdown import diagnostics, modelled, notes
from shardstrap.methods.breakdown.atoms import Atoms, atom_masses, find_atoms
from shardstrap.methods.breakdown.distributions import Distributions
from shardstrap.methods.breakdown.options import BreakdownOptions
from shardstrap.methods.breakdown.roles import Cells, Covariates, Outcome
from shardstrap.methods.breakdown.statistic import TABLE_VALUES, Statistic, grid_errors
from shardstrap.methods.breakdown.step_choice import simulate_coverage
from shardstrap.methods.breakdown.summed import find_sums
from shardstrap.methods.breakdown.tables import average_tables, distribution_tables, frontier_tables
from shardstrap.methods.breakdown.uncertainty import Estimates
from shardstrap.results.tables import Table, audit_table, keyed_table

Findings = tuple[dict[str, Table], list[str]]

# A share this near 0 or 1 rests on a few extreme rows, and its error says nothing of the sums.
_EXTREME_SHARE = 1e-3


def _benchmarks(options: BreakdownOptions, changes: Floats) -> Table:
    return keyed_table({"covariate": np.array(options.controls, dtype=str)}, {"estimate": changes})


def _audit(session: Session, atoms: Atoms, statistic: Statistic, draws: Draws) -> Findings:
    """Compare draws from spread sums with the first few of the rows' own."""
    exact, count = Draws({}, {}, 0), min(session.resampling.audit, draws.count)
    if count:
        exact = session.bootstrap(
            statistic, sample=atoms.sample, stage="audit", count=count, aside=True
        )
    both = LinearDraws(draws, exact)
    pairs = {table: both.pair(name) for table, name in TABLE_VALUES.items()}
    linear, refits = (statistic.frontiers({"benefit": gains}).T for gains in pairs["benefit"])
    pairs["frontier"] = linear, refits
    inside = np.abs(draws["benefit"][draws.ok].mean(axis=0) - 0.5) < 0.5 - _EXTREME_SHARE
    pairs["benefit"] = pairs["benefit"][0][:, inside], pairs["benefit"][1][:, inside]
    return audit_table(pairs, statistic.noise)


def _replicate(
    session: Session, atoms: Atoms, theta: Distributions, options: BreakdownOptions, units: Units
) -> tuple[Statistic, Estimates, Floats, Findings]:
    """The statistic, its estimates and draws, the shares' ceilings, and any audit.

    The ceilings are (2, lead): for a claim about one arm, and for claims about both at once.
    """
    statistic, ordering = Statistic.of(atoms.support, theta, options)
    drawn = statistic
    audit: Findings = {}, []
    if sums := find_sums(session, atoms, statistic, ordering):
        drawn, ordering = sums.statistic.statistic, sums.ordering
        draws = session.bootstrap(sums.statistic, sample=sums.sample, block=sums.block)
        audit = audit if sums.exact else _audit(session, atoms, statistic, draws)
    else:
        draws = session.bootstrap(statistic, sample=atoms.sample)
        if session.resampling.linear and atoms.rows is None:
            audit[1].append("The cells or buckets are too many for sums, so draws used the rows.")
    values = statistic.evaluate(theta)
    estimates = Estimates.of(
        session, atoms.sample, statistic, values, draws, units, statistic.noise
    )

    gaps = draws.values.get("gaps")
    if gaps is None or np.isnan(gaps[draws.ok]).any():
        alone = statistic.gaps_alone
        gaps = session.bootstrap(alone, sample=atoms.sample, stage="gaps", aside=True)["gaps"]
    level, masses = options.band_level, drawn.centre.arm_masses(drawn.support)
    stretches = [(own, estimates.stretch((1 + own) / 2)) for own in (level, (1 + level) / 2)]
    ceilings = drawn.gaps.ceilings(ordering, masses, gaps[draws.ok], stretches)
    return statistic, estimates, ceilings, audit


def run_cells(
    session: Session, options: BreakdownOptions, outcome: Outcome, cells: Cells
) -> Findings:
    """The paper's analysis, of a sample that `find_atoms` accepts."""
    sample = session.sample
    atoms = find_atoms(sample, cells, outcome.support)
    support, codes = atoms.support, atoms.codes
    theta, _ = Distributions.from_masses(atom_masses(atoms.sample, support), support)
    units = diagnostics.arm_units(sample, codes, theta)
    statistic, estimates, ceilings, audit = _replicate(session, atoms, theta, options, units)
    coverage = None
    if options.step == "auto":
        assert atoms.rows is not None  # `prepare` allows it for small samples only.
        coverage = simulate_coverage(session, atoms.rows, options)

    tables = {
        **frontier_tables(statistic, estimates, ceilings[0], coverage),
        **average_tables(estimates, options),
        **distribution_tables(statistic, estimates, ceilings),
        "benchmarks": _benchmarks(options, cells.benchmarks(codes, theta)),
        **audit[0],
    }
    said = [
        *units.cautions(diagnostics.SUBJECTS, []),
        *diagnostics.event_cautions(sample, outcome, "code"),
        *diagnostics.cell_cautions(sample, codes, statistic, estimates),
        *notes.tie_notes(atoms, theta, options.outcome),
        *notes.ceiling_notes(ceilings[0], estimates.values["benefit"][0, :, 0, 0], options),
        *audit[1],
    ]
    if not support.known:
        seen = f"the most extreme outcomes seen in each arm{' of a cell' * bool(options.cells)}"
        typical = diagnostics.rarer_arm(theta)
        said += notes.range_notes(tables, theta.propensity.min(), seen, typical=typical)
    if atoms.extents is not None:
        errors = grid_errors(statistic, estimates.values, atoms.extents)
        tables["grid_error"] = keyed_table({"table": [*errors]}, {"estimate": [*errors.values()]})
        frontier = tables["frontier"].frame
        said.append(notes.grid_note(frontier, errors["frontier"], len(support.values)))
    return tables, said


def run_modelled(
    session: Session, options: BreakdownOptions, outcome: Outcome, covariates: Covariates
) -> Findings:
    """Average effects, from a sample with the arrays that `modelled` describes."""
    sample = session.sample
    statistic = modelled.ModelledStatistic.fit(sample, covariates, outcome, options, session.memory)
    overlap = modelled.find_overlap(sample, covariates, statistic.propensity)
    units, gap = modelled.linear_check(sample, statistic)
    values, draws = statistic.estimate(sample), session.bootstrap(statistic)
    estimates = Estimates.of(session, sample, statistic, values, draws, units, statistic.noise)

    tables = average_tables(estimates, options)
    tables["benchmarks"] = _benchmarks(options, overlap.changes)
    error = tables["ate"].frame["std_error"][:2].mean()
    said = [
        *units.cautions(diagnostics.SUBJECTS, []),
        *diagnostics.event_cautions(sample, outcome, "arm"),
        *notes.model_notes(statistic, overlap.thin, gap, error),
    ]
    if outcome.support is None:
        fitted, typical = "the most extreme quantiles fitted", overlap.rarer / overlap.total
        said += notes.range_notes(tables, overlap.rarest, fitted, typical=typical)
    return tables, said
