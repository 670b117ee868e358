import pandas as pd
import pytest

import shardstrap as ss
from shardstrap.runs.report.charts import overlay_figure, overlay_table


@pytest.mark.parametrize("column", ["variant", "rows"])
def test_a_column_named_like_the_overlays_own_keeps_its_levels(column):
    data = pd.DataFrame({column: ["A", "B"] * 50, "x": range(100)})
    result = ss.estimate(data, "mean(x)", by=[column], resampling=ss.Resampling(20))
    results = {"one": result, "two": result}
    table = overlay_table(results)[["variant", f"{column} in the data", "estimate", "rows"]]
    assert table.to_numpy().tolist() == [
        [label, level, mean, 100] for label in results for level, mean in (("A", 49), ("B", 50))
    ]
    (axes,) = overlay_figure(results)[0].axes
    assert axes.get_yticklabels()[1].get_text() == f"one, {column} in the data = B"
