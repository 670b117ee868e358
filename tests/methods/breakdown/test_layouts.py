import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.breakdown_reference import assert_same_results, column, random_study, run

import shardstrap as ss
from shardstrap.methods.breakdown import atoms

PARTITIONED = ss.Compute(layout="partitioned", partition_rows=137)


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 100},
        {"draws": 100, "cells": None, "scheme": "multinomial", "cluster": "school"},
        {"ranks": "conditional", "band": "smooth", "joint": "and"},
        {"step": "auto", "simulations": 5, "cluster": "school", "draws": 40},
        {"covariates": ["cell", "school"]},
    ],
)
def test_partitioned_equals_resident(options):
    frame = random_study(1, rows=600).assign(school=np.arange(600) % 41)
    frame.loc[130:280, "w"] = 0  # A whole partition has no weight.
    assert_same_results(run(frame, **options), run(frame, compute=PARTITIONED, **options))


def test_a_large_sample_uses_a_grid_whose_reported_error_is_a_bound(monkeypatch):
    frame = random_study(1, rows=6000, cells=2)
    frame.loc[::5, "y"] = 1.25
    exact = run(frame, draws=100)
    monkeypatch.setattr(atoms, "EXACT_ROWS", 1000)
    monkeypatch.setattr(atoms, "ATOMS_PER_ROOT_ROW", 25)
    gridded = run(frame, draws=100)
    errors = gridded.tables["grid_error"].set_index("table").estimate
    for name, bound in errors.items():
        moved = (gridded.tables[name].estimate - exact.tables[name].estimate).abs().max()
        assert 0 < moved <= bound + 1e-9, name
    assert any("Outcomes were grouped" in note for note in gridded.notes)
    assert_allclose(*(column(r, "frontier", "band_lower") for r in (gridded, exact)), atol=0.02)
    compute = ss.Compute(layout="partitioned", partition_rows=1370)
    assert_same_results(gridded, run(frame, draws=100, compute=compute))


def test_a_discrete_outcome_loses_nothing_on_the_grid(monkeypatch):
    frame = random_study(1, rows=6000, cells=2, ties=True).assign(y=lambda rows: rows.y * 0.1)
    exact = run(frame)
    monkeypatch.setattr(atoms, "EXACT_ROWS", 1000)
    monkeypatch.setattr(atoms, "ATOMS_PER_ROOT_ROW", 25)
    gridded = run(frame)
    assert gridded.tables.pop("grid_error").estimate.max() == 0
    assert_same_results(exact, gridded)


def test_the_grid_of_a_really_large_sample_errs_by_under_two_percent_of_the_band():
    result = run(random_study(1, rows=600_000, cells=2), draws=32, c=np.linspace(0, 0.2, 9))
    table = result.tables["frontier"]
    error = result.tables["grid_error"].set_index("table").estimate["frontier"]
    assert 0 < error < 0.02 * (table.estimate - table.band_lower).max()
