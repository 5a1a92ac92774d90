"""Rows under labels: their order, their pairing with inputs, and their way through a file."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz
from hypothesis import given
from hypothesis import strategies as st
from support import AR1, AR1_PARAMS, SHORT, assert_same, kalman_ar1, smooth_short

import jaxsmooth as js
from jaxsmooth.model.bind import bind

DAYS = pd.date_range("2020-03-27", periods=6)
MONTHS = pd.date_range("2020-01-01", periods=7, freq="MS")
TIMES = [
    DAYS,
    DAYS.tz_localize("Asia/Tokyo"),
    DAYS.to_period("D"),
    pd.Index(DAYS.date),
    pd.Index(DAYS.strftime("%Y-%m-%d")),
    DAYS - DAYS[0],
    pd.Index(range(1990, 1996), name="year"),
]


def by_dateutil(zone):
    """Some pairs of pandas and dateutil cannot make such an index at all."""
    try:
        return [DAYS.tz_localize(tz.gettz(zone))]
    except AttributeError:
        return []


def steps(ys, inputs=None):
    return bind(AR1, AR1_PARAMS, ys, inputs).steps


def test_newest_first_is_smoothed_in_time_order():
    series = pd.Series(SHORT, DAYS)
    result = smooth_short(series[::-1])
    assert_same(result, smooth_short(series))
    assert list(result.to_frame().index) == list(DAYS)
    np.testing.assert_array_equal(kalman_ar1(series[::-1]).means, kalman_ar1(SHORT).means)


@given(st.sampled_from(TIMES), st.permutations(range(6)), st.permutations(range(6)))
def test_the_order_in_which_labelled_rows_arrive_does_not_matter(index, first, second):
    ys, inputs = pd.Series(SHORT, index), pd.Series(np.arange(6.0), index)
    given = {"labelled": inputs.iloc[second], "plain": np.arange(6.0)[first]}
    found = steps(ys.iloc[first], given)
    np.testing.assert_allclose(found.y, SHORT, rtol=1e-6)
    assert found.u["labelled"].tolist() == found.u["plain"].tolist() == list(range(6))


def test_the_parts_of_ys_and_longer_inputs_are_paired_by_label():
    model = AR1._replace(log_observation=lambda y, x, p, u: -((y["a"] + y["b"] - x) ** 2))
    ys, inputs = pd.Series(np.arange(6.0), MONTHS[1:]), pd.Series(np.arange(7.0), MONTHS)
    found = bind(model, AR1_PARAMS, {"a": ys, "b": ys[::-1]}, inputs).steps
    assert found.y["b"].tolist() == list(range(6)) and found.u.tolist() == list(range(1, 7))


def test_a_gap_in_months_is_told_by_an_input_in_days():
    uneven = MONTHS.delete(3)
    elapsed = np.r_[31, np.diff(uneven).astype("m8[D]").astype(int)]
    assert len(steps(pd.Series(SHORT, uneven), {"elapsed": elapsed}).y) == 6


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(DAYS, dtype="timestamp[ns][pyarrow]"),
        pd.Index(DAYS.tz_localize("Europe/Paris"), dtype="timestamp[us, tz=Europe/Paris][pyarrow]"),
        pd.Index(DAYS.date, dtype="date32[pyarrow]"),
        *by_dateutil("Europe/London"),
        DAYS.tz_localize(tz.tzoffset(None, -12600)),
        DAYS.tz_localize(tz.tzutc()),
        DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5, minutes=30), "IST")),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_date_index_comes_back_also_through_a_file(index, tmp_path):
    result = smooth_short(pd.Series(SHORT, index))
    result.save(tmp_path / "result.npz")
    for table in (result.to_frame(), js.load(tmp_path / "result.npz").to_frame()):
        assert [label.isoformat() for label in table.index] == [
            label.isoformat() for label in index
        ]


HOURS = pd.date_range("2024-03-04", periods=12, freq="h")


def test_times_with_a_zone_are_not_paired_with_times_that_have_none():
    ys, inputs = pd.Series(SHORT, HOURS[:6]), pd.Series(np.arange(12.0), HOURS)
    with pytest.raises(ValueError, match="zone America/New_York cannot be paired"):
        steps(ys.tz_localize("America/New_York"), inputs)
    assert steps(ys.tz_localize("UTC"), inputs).u.tolist() == list(range(6))


def test_a_null_in_a_dictionary_of_arrow_is_missing():
    column = pa.array([5, None, 7]).dictionary_encode()
    for ys in column, pa.chunked_array([column]), pa.table({"y": column}):
        np.testing.assert_array_equal(np.ravel(steps(ys).y), [5, np.nan, 7])
    with pytest.raises(ValueError, match="Row 1 of the table has no value"):
        js.panel(pa.table({"site": column, "y": [1.0, 2.0, 3.0]}), by="site")


def test_constant_inputs_lose_no_variation():
    assert steps(SHORT[:3], np.full(3, 0.1)).u.shape == (3,)
