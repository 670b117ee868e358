import pytest

import shardstrap as ss
from shardstrap.methods.registry import METHODS


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("keyword", "advice"),
    [
        ("draws", r"resampling=ss.Resampling\(draws="),
        ("executor", r"compute=ss.Compute\(executor="),
        ("wieghts", "Did you mean 'weights'"),
        ("zzz", "Choose from data, "),
    ],
)
def test_a_wrong_keyword_is_told_where_it_belongs(method, keyword, advice):
    with pytest.raises(ss.ShardstrapError, match=advice) as raised:
        getattr(ss, method)(None, **{keyword: 1})
    assert isinstance(raised.value, TypeError)
