import numpy as np
import pytest
from numpy.testing import assert_allclose

import shardstrap as ss
from shardstrap.methods.breakdown import atoms
from support.breakdown_reference import assert_same_results, column, random_study, run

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


def test_other_processes_give_the_same_result(dask_address):
    frame, options = random_study(1, rows=200), {"step": "auto", "simulations": 5, "c": [0, 0.1]}
    compute = ss.Compute(executor="dask", address=dask_address)
    assert_same_results(run(frame, **options), run(frame, compute=compute, **options))


def test_a_run_resumes_under_the_other_layout(tmp_path):
    frame, stored = random_study(1, rows=600), str(tmp_path)
    run(frame, draws=16, compute=ss.Compute(checkpoint=stored))
    compute = ss.Compute(layout="partitioned", partition_rows=137, checkpoint=stored)
    resumed = run(frame, draws=32, compute=compute)
    assert resumed.provenance["replicates"] == {"computed": 16, "resumed": 16}
    assert_same_results(run(frame, draws=32), resumed)


def test_a_large_sample_uses_a_grid_whose_reported_error_is_a_bound(monkeypatch):
    frame = random_study(1, rows=6000, cells=2)
    frame.loc[::5, "y"] = 1.25
    # The minimum-area band jumps when a near tie changes which draws it leaves out.
    options = {"draws": 100, "band": "constant"}
    exact = run(frame, **options)
    monkeypatch.setattr(atoms, "EXACT_ROWS", 1000)
    monkeypatch.setattr(atoms, "ATOMS_PER_ROOT_ROW", 25)
    gridded = run(frame, **options)
    errors = gridded.tables["grid_error"].set_index("table").estimate
    for name, bound in errors.items():
        moved = (gridded.tables[name].estimate - exact.tables[name].estimate).abs().max()
        assert 0 < moved <= bound + 1e-9, name
    assert any("Outcomes were grouped" in note for note in gridded.notes)
    bands = [column(result, "frontier", "band_lower") for result in (gridded, exact)]
    assert_allclose(*bands, atol=errors["frontier"])
    compute = ss.Compute(layout="partitioned", partition_rows=1370)
    assert_same_results(gridded, run(frame, compute=compute, **options))


def test_a_discrete_outcome_loses_nothing_on_the_grid(monkeypatch):
    frame = random_study(1, rows=6000, cells=2, ties=True).assign(y=lambda rows: rows.y * 0.1)
    exact = run(frame)
    monkeypatch.setattr(atoms, "EXACT_ROWS", 1000)
    monkeypatch.setattr(atoms, "ATOMS_PER_ROOT_ROW", 25)
    gridded = run(frame)
    assert gridded.tables.pop("grid_error").estimate.max() == 0
    assert_same_results(exact, gridded)


def test_the_real_grid_errs_by_under_two_percent_of_the_band(monkeypatch):
    frame = random_study(1, rows=270_000, cells=2)
    options = {"draws": 20, "c": np.linspace(0, 0.3, 7), "band": "constant"}
    gridded = run(frame, **options)
    monkeypatch.setattr(atoms, "EXACT_ROWS", len(frame))
    table, exact = gridded.tables["frontier"], run(frame, **options).tables["frontier"]
    allowance = 0.02 * (exact.estimate - exact.band_lower).max()
    assert 0 < gridded.tables["grid_error"].set_index("table").estimate["frontier"] < allowance
    assert_allclose(table, exact, rtol=0, atol=allowance)
