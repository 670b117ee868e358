import pandas as pd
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


FRAME = pd.DataFrame({"y": [1.0, 2.0, 4.0], "d": [0, 1, 1]})


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: ss.regression("y ~ d", data=FRAME), r"Call it as ss.regression\(data, formula, "),
        (lambda: ss.estimate("mean(y)", FRAME), "takes the data first"),
        (lambda: ss.breakdown(FRAME, "y ~ d"), r"\(data, outcome=..., treatment=..., "),
        (lambda: ss.estimate(FRAME, "mean(y)", weights=FRAME.d), "the name of a column"),
    ],
)
def test_a_call_in_another_packages_style_is_shown_ours(call, advice):
    with pytest.raises(ss.OptionError, match=advice):
        call()
