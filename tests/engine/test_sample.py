"""The operations that a method has on a sample mean the same in every layout and part store."""

import weakref
from collections import namedtuple
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import shardstrap as ss
from shardstrap.engine.executors.local import LocalExecutor
from shardstrap.engine.partitions.files import read_partition, write_partitions
from shardstrap.engine.partitions.rows import PartitionedRows
from shardstrap.engine.partitions.store import Job, PartitionStore
from shardstrap.engine.sample import WHOLE, ResidentRows, Sample, resident_sample
from shardstrap.engine.summaries import merge
from shardstrap.storage import Location

N = 6000
RNG = np.random.default_rng(0)
ARRAYS = {
    "x": RNG.normal(size=(N, 3)),
    "s": sparse.random_array((N, 5), density=0.2, format="csr", rng=RNG),
    "flag": RNG.random(N) < 0.3,
    "row": np.arange(N),
    # One group is larger than a partition, and the others' codes share their low digits.
    "group": np.where(RNG.random(N) < 0.2, 0, 20 * RNG.integers(0, 300, N)),
}
SAMPLING = RNG.uniform(0.5, 2, N)
WEIGHTS = ss.Resampling(draws=70, seed=2).matrix(N) * SAMPLING


def _piece(whole, start, stop):
    return lambda index: whole.take(np.arange(start, stop))


@pytest.fixture(params=["resident", "files", "held", "tree"])
def sample(request, tmp_path):
    whole = resident_sample(ARRAYS, sampling=SAMPLING)
    if request.param == "resident":
        yield whole
        return
    lanes, cuts = 4, [0, 1, 1, 700, *range(1000, N + 1, 500)]
    if request.param == "tree":
        lanes, cuts = 64, range(0, N + 1, 100)
    with closing(LocalExecutor(2)) as executor:
        store = PartitionStore(
            executor, lanes, Location(tmp_path) if request.param == "files" else None
        )
        jobs = [Job(span) for span in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007
        made = store.make("Preparing", partial(_piece, whole.rows.partition), jobs)
        yield Sample(PartitionedRows(store, [part for (part,) in made], 300, lanes), N)


def totals(chunk):
    return {"x": chunk["x"].T @ chunk.weights, "s": chunk["s"].T @ chunk.weights}


def test_a_fold_sees_every_row_once_in_order_with_its_weights(sample):
    block = sample.resampled("exponential", 2, range(6, 70))
    summed = block.fold(totals)
    np.testing.assert_allclose(summed["x"], ARRAYS["x"].T @ WEIGHTS[6:].T)
    np.testing.assert_allclose(summed["s"], ARRAYS["s"].T @ WEIGHTS[6:].T)
    assert block.fold(lambda chunk: chunk["row"].tolist(), chunk_rows=77) == list(range(N))


def test_the_point_estimate_has_the_sampling_weights_alone(sample):
    np.testing.assert_allclose(sample.fold(totals)["x"][:, 0], SAMPLING @ ARRAYS["x"])


def test_select_and_restrict_narrow_the_weights(sample):
    view = sample.resampled("exponential", 2, range(10, 20)).select([7, 1]).restrict("flag")

    def add(total, chunk):
        total += chunk.weights.sum(axis=0)

    summed = view.fold_into(partial(np.zeros, 2), add)
    np.testing.assert_allclose(summed, WEIGHTS[[17, 11]] @ ARRAYS["flag"])


def test_weights_follow_rows_that_a_transform_reorders(sample):
    shuffled = sample.transform(lambda part: part.take(np.argsort(part["x"][:, 0])))
    summed = shuffled.resampled("exponential", 2, range(3)).fold(totals)
    np.testing.assert_allclose(summed["x"], ARRAYS["x"].T @ WEIGHTS[:3].T)


def test_regroup_puts_each_group_in_one_part_in_source_order(sample):
    regrouped = sample.regroup("group", drop=["x"])
    parts = regrouped.fold(lambda chunk: [chunk.partition], chunk_rows=WHOLE)
    assert sum(len(set(part["group"])) for part in parts) == len(set(ARRAYS["group"]))
    assert sorted(np.concatenate([part["row"] for part in parts])) == list(range(N))
    for part in parts:
        assert "x" not in part
        np.testing.assert_array_equal(part.sampling, SAMPLING[part["row"]])
        for code in set(part["group"]):
            assert (np.diff(part["row"][part["group"] == code]) > 0).all()
    if isinstance(sample.rows, PartitionedRows):
        assert max(part.rows for part in parts) <= (ARRAYS["group"] == 0).sum() + 600


def test_a_kernel_can_write_to_nothing_that_it_is_given(sample):
    def writeable(chunk):
        arrays = chunk["x"], chunk["s"].data, chunk["s"].indptr, chunk.weights, chunk.sampling
        return [array.flags.writeable for array in arrays]

    assert not any(sample.resampled("poisson", 0, range(64)).fold(writeable))
    assert ARRAYS["x"].flags.writeable


def test_a_dropped_views_arrays_are_freed_one_at_a_time_as_new_ones_are_made():
    rows = ResidentRows(resident_sample(ARRAYS).rows.partition, kept_cells=N)
    block = Sample(rows, N).resampled("exponential", 2, range(4))

    def keep(chunk):
        return [weakref.ref(chunk.weights), weakref.ref(chunk.remember("x", chunk["x"].copy))]

    def keep_and_count(chunk):
        keep(chunk)
        return [sum(array() is not None for array in oldest)]

    # Two views fit, so the third drops the first.
    oldest = block.select([0]).fold(keep, chunk_rows=N // 3)
    assert block.select([1]).fold(keep_and_count, chunk_rows=N // 3) == [6, 6, 6]
    assert block.select([2]).fold(keep_and_count, chunk_rows=N // 3) == [4, 2, 0]


def test_a_part_file_keeps_every_kind_of_array(tmp_path):
    extra = {
        "text": np.array(["a", None, "é"] * (N // 3), object),
        "day": np.arange(N).astype("datetime64[D]"),
        "none": np.empty((N, 0)),
    }
    part = resident_sample({**ARRAYS, **extra}, units=ARRAYS["group"]).rows.partition
    both = part.take(np.arange(0)), part
    for kept, place in zip(both, write_partitions(both, Location(tmp_path / "file")), strict=True):
        loaded = read_partition(place)
        assert (loaded["s"] != kept["s"]).nnz == 0
        np.testing.assert_array_equal(loaded.units, kept.units)
        for name in set(kept.arrays) - {"s"}:
            np.testing.assert_array_equal(loaded[name], kept[name], strict=True)


def test_summaries_merge_by_kind():
    pair = namedtuple("pair", "count seen")
    first = {"a": pair(1, [1]), "b": None, "c": False}
    assert merge(first, {"a": pair(2, [2]), "b": 3, "c": True, "d": 4.0}) == {
        "a": pair(3, [1, 2]),
        "b": 3,
        "c": True,
        "d": 4.0,
    }
    with pytest.raises(TypeError, match="cannot merge summaries of type str"):
        merge("a", "b")
