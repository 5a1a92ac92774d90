import datetime

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import SHORT, kalman_ar1, smooth_short, worst_z

import jaxsmooth as js

DAYS = pd.date_range("2020-03-27", periods=6, name="day")


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("Europe/Stockholm"),
        pd.period_range("2020Q1", periods=6, freq="Q"),
        pd.Index(list("abcdef"), name="site"),
        pd.RangeIndex(1871, 1877),
        pd.Index([datetime.date(2020, 1, day) for day in range(1, 7)]),
        pd.timedelta_range(0, periods=6, freq="h"),
        pd.MultiIndex.from_product([[2020, 2021], list("abc")], names=["year", "term"]),
    ],
)
def test_frames_keep_the_index_also_through_a_file(index, tmp_path):
    result = smooth_short(pd.Series(SHORT, index))
    result.save(tmp_path / "result.npz")
    for table in (result.to_frame(), js.load(tmp_path / "result.npz").to_frame()):
        pd.testing.assert_index_equal(table.index, index, exact=False)
        assert list(table)[:4] == ["mean", "stderr", "lower", "upper"]
        np.testing.assert_array_equal(table["mean"], result.mean[1:])
        assert (table["band_lower"] < table["lower"]).all() and (
            table["upper"] < table["band_upper"]
        ).all()


def test_trailing_missing_rows_are_forecasts():
    table = smooth_short(pd.Series(SHORT[:4], DAYS[:4]).reindex(DAYS)).to_frame().iloc[4:]
    expected = kalman_ar1(SHORT[:4]).means[-1] * np.array([0.9, 0.81])
    assert worst_z(table["mean"].to_numpy(), table["stderr"].to_numpy(), expected) < 4.5


def test_components_keep_their_names():
    result = smooth_short()
    named = result.expectation(lambda x: {"level": x, "pair": x[:, None] * np.array([[1, 2]])})
    table = named.to_frame()
    assert list(table.columns.unique(0)) == ["level", "pair[0]", "pair[1]"] and len(table) == 7
    np.testing.assert_array_equal(table["pair[1]", "mean"], named.mean["pair"][:, 1])
    assert list(named.to_frame(names="abc").columns.unique(0)) == list("abc")
    assert list(result.expectation(lambda x: {"top": x.max()}).to_frame().index) == ["top"]


def test_plots_draw_the_result_on_the_axes_given():
    result, (_, axes) = smooth_short(pd.Series(SHORT, DAYS)), pyplot.subplots(3)
    assert js.plot.states(result, ax=axes[0]) is axes[0] and len(axes[0].collections) == 2
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), result.mean[1:])
    assert js.plot.meeting_times(result, ax=axes[1]).lines[0].get_xdata()[0] == result.k
    assert sum(bar.get_height() for bar in axes[1].patches) == 200
    assert js.plot.tv_bound(result, ax=axes[2]).lines[0].get_ydata()[-1] == 0
    with pytest.raises(ValueError, match="There is no 'level'"):
        js.plot.states(result, component="level")
    pyplot.close("all")
