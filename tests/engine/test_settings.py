import numpy as np
import pytest

import shardstrap as ss
from shardstrap.engine.compute import parse_bytes
from shardstrap.engine.executors import machine
from support.moments import moments, sample_frame


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (ss.Resampling, {"draws": 0}, "draws must be a whole number from 1"),
        (ss.Resampling, {"draws": 10**9}, "to 1,000,000"),
        (ss.Resampling, {"draws": True}, "draws"),
        (ss.Resampling, {"seed": -1}, "seed"),
        (ss.Resampling, {"scheme": "poison"}, "Did you mean 'poisson'"),
        (ss.Resampling, {"cluster": ["a", "b", "c"]}, "one column"),
        (ss.Resampling, {"max_failed": 5}, "share from 0 to 1"),
        (ss.Resampling, {"strata": ""}, "strata must be the name of one column"),
        (ss.Compute, {"executor": "rey"}, "Did you mean 'ray'"),
        (ss.Compute, {"address": "auto"}, "Set executor to 'ray' or 'dask'"),
        (ss.Compute, {"workers": 0}, "workers"),
        (ss.Compute, {"memory": "lots"}, "such as '2GB'"),
        (ss.Compute, {"memory": 2}, "with a unit"),
        (ss.Compute, {"checkpoint": True}, "folder or URL"),
    ],
)
def test_bad_settings_name_the_cause(make, options, message):
    with pytest.raises(ss.ShardstrapError, match=message):
        make(**options)


def test_numpy_integers_are_whole_numbers():
    assert ss.Resampling(draws=np.int64(7), seed=np.uint8(1)) == ss.Resampling(draws=7, seed=1)


def test_a_refit_refuses_weights_that_go_negative():
    with pytest.raises(ss.ShardstrapError, match="negative weights"):
        moments(sample_frame(), ss.Resampling(scheme="gaussian"))


def test_sizes_take_decimal_and_binary_units():
    assert [parse_bytes(s) for s in ("2GB", "1.5 mb", "1GiB")] == [2 * 10**9, 1_500_000, 2**30]


@pytest.mark.parametrize(
    "files",
    [
        {"cpu.max": "150000 100000", "memory.max": "500000000"},
        {
            "cpu/cpu.cfs_quota_us": "100000",
            "cpu/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "500000000",
        },
    ],
)
def test_a_container_is_sized_from_its_control_group(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.available_cores(tmp_path) == 1
    assert machine.available_memory(tmp_path) == 500_000_000


def test_an_unlimited_control_group_gives_the_whole_machine(tmp_path):
    unlimited = machine.available_cores(tmp_path), machine.available_memory(tmp_path)
    (tmp_path / "cpu.max").write_text("max 100000")
    (tmp_path / "memory.max").write_text("max")
    assert (machine.available_cores(tmp_path), machine.available_memory(tmp_path)) == unlimited
