import numpy as np
import pytest

import shardstrap as ss
from shardstrap.engine.checkpoints import decode_shard, encode_shard
from shardstrap.engine.replicates import Replicates
from shardstrap.methods.analysis import analyse
from support.moments import (
    MomentOptions,
    Moments,
    expected_draws,
    moments,
    partitioned,
    sample_frame,
)

FRAME = sample_frame()


def counts(result):
    return tuple(result.provenance["replicates"][kind] for kind in ("computed", "resumed"))


@pytest.mark.parametrize("place", ["local", "s3"])
def test_a_larger_run_computes_only_the_new_draws_whatever_the_layout(place, tmp_path, request):
    bucket = request.getfixturevalue("s3") if place == "s3" else None
    folder, options = (f"{bucket.url}/c", bucket.options) if bucket else (tmp_path, None)
    resident, other = ss.Compute(checkpoint=folder), partitioned(checkpoint=folder, block=7)
    for draws, compute, work in (
        (50, resident, (50, 0)),
        (90, other, (40, 50)),
        (45, other, (0, 45)),
    ):
        resampling = ss.Resampling(draws=draws)
        result = moments(FRAME, resampling, compute, options)
        assert counts(result) == work
        np.testing.assert_allclose(result.draws["moments"], expected_draws(FRAME, resampling))


@pytest.mark.parametrize(
    "change",
    [
        {"data": FRAME.assign(x=FRAME["x"].where(FRAME.index != 500, 0.0))},
        {"data": FRAME[::-1]},
        {"column": "w"},
        {"weights": "w"},
        {"where": "g > 100"},
        {"resampling": ss.Resampling(draws=20, seed=1)},
        {"resampling": ss.Resampling(draws=20, scheme="poisson")},
        {"resampling": ss.Resampling(draws=20, cluster="g")},
    ],
)
def test_changed_data_or_options_reuse_nothing(change, tmp_path):
    first = {"data": FRAME, "resampling": ss.Resampling(draws=20)}
    moments(**first, compute=ss.Compute(checkpoint=tmp_path))
    assert counts(moments(**{**first, **change}, compute=ss.Compute(checkpoint=tmp_path))) == (
        20,
        0,
    )


def test_torn_and_altered_shards_are_recomputed(tmp_path):
    resampling, compute = ss.Resampling(draws=40), ss.Compute(checkpoint=tmp_path, block=10)
    moments(FRAME, resampling, compute)
    torn, altered, empty, _ = sorted(tmp_path.rglob("*.parquet"))
    torn.write_bytes(torn.read_bytes()[:-30])
    content = bytearray(altered.read_bytes())
    content[150] ^= 1
    altered.write_bytes(content)
    empty.write_bytes(b"")
    result = moments(FRAME, resampling, compute)
    assert counts(result) == (30, 10)
    np.testing.assert_allclose(result.draws["moments"], expected_draws(FRAME, resampling))


def test_a_shard_keeps_shapes_nans_and_reasons():
    values = {"a": np.array([np.nan, 1.0]), "b": np.ones((2, 3, 4)), "failure": np.empty((2, 0))}
    loaded = decode_shard(encode_shard(Replicates(values, ["separated", None]), 2))
    assert loaded.failures == ["separated", None]
    for name, array in values.items():
        np.testing.assert_array_equal(loaded.values[name], array, strict=True)


def test_failed_replicates_are_counted_and_never_replaced_also_after_resuming(tmp_path):
    resampling = ss.Resampling(draws=100)
    expected = expected_draws(FRAME, resampling)
    low = np.sort(expected[:, 0])[2:4].mean()
    failed = np.flatnonzero(expected[:, 0] < low)
    expected[failed] = np.nan
    for _ in range(2):
        result = moments(FRAME, resampling, ss.Compute(checkpoint=tmp_path), fail_below=low)
        np.testing.assert_allclose(result.draws["moments"], expected)
        assert result.failures == dict.fromkeys(failed, "the mean is low")
        assert "3 of 100 replicates failed and are left out: the mean is low (3)." in result.notes


def test_too_many_failures_stop_the_run_and_suggest_exponential_weights():
    with pytest.raises(ss.ShardstrapError, match=r"max_failed=0\.05.*low.*exponential") as caught:
        moments(FRAME, ss.Resampling(scheme="multinomial"), fail_below=FRAME["x"].mean())
    assert caught.value.exit_status == 1


def test_a_release_that_adds_an_option_resumes_and_one_that_corrects_the_draws_does_not(
    tmp_path, monkeypatch
):
    class LaterOptions(MomentOptions):
        trim: float = 0.0

    def resumed():
        analysis = Moments(LaterOptions.parse(column="x"), ss.Resampling(draws=16))
        result = analyse(analysis, sample_frame(), compute=ss.Compute(checkpoint=tmp_path))
        return result.provenance["replicates"]["resumed"]

    moments(sample_frame(), ss.Resampling(draws=16), ss.Compute(checkpoint=tmp_path))
    monkeypatch.setattr("shardstrap.methods.analysis.__version__", "99.0")
    assert resumed() == 16
    monkeypatch.setattr(Moments, "revision", 2)
    assert resumed() == 0
