"""Tables as people keep them: with a column of time, in long format, and of other libraries."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import AR1, AR1_PARAMS, SHORT, assert_same, smooth_short

import jaxsmooth as js
from jaxsmooth.model.bind import bind, bind_target

DAYS = pd.date_range("2021-03-26", periods=6, name="day")
LONG = pd.DataFrame(
    {"id": list("abaabb"), "week": [3, 1, 1, 2, 3, 2], "y": [0.3, 1.1, 0.1, 0.2, 1.3, 1.2]}
)
NUMBERED = LONG.assign(id=[7, 9, 7, 7, 9, 9])
LIBRARIES = pytest.mark.parametrize(
    "convert",
    [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas],
    ids=["pandas", "polars", "arrow"],
)


def rows(ys, inputs=None):
    return bind_target(AR1, AR1_PARAMS, ys, inputs).steps


@LIBRARIES
@pytest.mark.parametrize("name", ["week", "Year", "epi_week"])
def test_a_column_of_times_among_the_measurements_is_named(convert, name):
    with pytest.raises(ValueError, match=f"column '{name}' of ys .* set_index"):
        rows(convert(pd.DataFrame({name: [1, 2, 3, 5, 6, 7], "y": SHORT})))


def test_row_numbers_are_named_but_measurements_and_inputs_are_not():
    with pytest.raises(ValueError, match="column 'Unnamed: 0'"):
        rows(pd.DataFrame({"Unnamed: 0": range(12), "y": np.tile(SHORT, 2)}))
    table = pd.DataFrame({"sick_days": [2, 0, 5, 1, 1, 9], "time": SHORT})
    assert rows(table, pd.DataFrame({"week": range(6), "rain": SHORT})).u.shape == (6, 2)


@LIBRARIES
@pytest.mark.parametrize(
    "days", [DAYS, DAYS.date, DAYS.tz_localize("Europe/Oslo"), DAYS.strftime("%Y-%m-%d")]
)
def test_a_column_of_dates_is_the_index(convert, days):
    result = smooth_short(convert(pd.DataFrame({"day": days, "y": SHORT})))
    assert_same(result, smooth_short())
    assert [str(day)[:10] for day in result.to_frame().index] == list(DAYS.strftime("%Y-%m-%d"))


def test_dated_polars_inputs_are_paired_by_date_and_nulls_are_missing():
    ys = pl.DataFrame({"day": DAYS.date, "y": [1, None, 3, 4, 5, 6]})
    steps = rows(ys, pl.DataFrame({"day": DAYS.date[::-1], "u": SHORT[::-1]}))
    np.testing.assert_allclose(steps.u, SHORT, rtol=1e-6)
    assert steps.observed.tolist() == [True, False, True, True, True, True]
    assert rows(ys["y"]).observed.tolist() == steps.observed.tolist()


@LIBRARIES
def test_a_long_table_is_split_by_name_and_sorted_by_time(convert):
    sites = js.panel(convert(LONG.assign(u=-LONG.y)), by="id", time="week", values="y")
    steps = rows(sites, js.panel(convert(LONG.assign(y=-LONG.y))[:], by="id", time="week"))
    assert sites.names == ("a", "b")
    np.testing.assert_allclose(steps.y, [[0.1, 0.2, 0.3], [1.1, 1.2, 1.3]], rtol=1e-6)
    np.testing.assert_array_equal(steps.u, -steps.y)


@LIBRARIES
def test_a_long_table_with_no_names_given_is_not_taken_for_a_wide_one(convert):
    with pytest.raises(ValueError, match="time='week'"):
        js.panel(convert(NUMBERED))
    with pytest.raises(TypeError, match=r"'id' holds text.*by="):
        js.panel(convert(LONG))
    with pytest.raises(ValueError, match="repeats its times"):
        js.panel(convert(NUMBERED.assign(week=DAYS[LONG.week])))


def test_an_index_with_time_outermost_is_refused_and_can_be_named():
    table = LONG.set_index(["week", "id"])
    with pytest.raises(ValueError, match="outer level, 'week'"):
        js.panel(table)
    np.testing.assert_allclose(rows(js.panel(table, by="id", time="week")).y[1], [1.1, 1.2, 1.3])


def test_gaps_in_a_long_table_are_missing_rows_and_slips_are_named():
    visits = pd.DataFrame({"id": 1, "visit": [1, 2, 3, 4, 8], "y": SHORT[:5]})
    assert rows(js.panel(visits, by="id", time="visit")).observed.sum(0).tolist() == [1] * 4 + [
        0
    ] * 3 + [1]
    with pytest.raises(ValueError, match="no column 'site'"):
        js.panel(LONG, by="site")
    with pytest.raises(ValueError, match="Row 2 of the table has no value"):
        js.panel(LONG.assign(week=LONG.week.where(LONG.index != 2)), by="id", time="week")
    assert js.panel(visits, time="visit").names == ("id", "y")


def test_a_start_that_takes_inputs_is_told_what_to_do():
    with pytest.raises(
        TypeError, match=r"called with \(key, params\).*pass what it needs in params"
    ):
        bind(AR1._replace(sample_initial=lambda key, p, u: u), AR1_PARAMS, SHORT, SHORT)
