"""A DataFrame on its way to the model, for every dtype, name and kind of text."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zo_l2l_jax import InputError
from zo_l2l_jax.inputs.tables.table import Table
from zo_l2l_jax.inputs.tables.totals import find_total

ROWS = 5
TEXT = st.text(max_size=4) | st.sampled_from(
    [" a", "a ", "A", "a", "'s", "=1", "NA", "1.50", "007"]
)
DATES = st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2100, 1, 1))


def integers(dtype):
    info = np.iinfo(dtype.lower())
    near_the_top = st.integers(info.max - 9, info.max)
    return st.integers(info.min, info.max) | near_the_top


def column(cells, dtype):
    lists = st.lists(cells, min_size=ROWS, max_size=ROWS)
    return lists.map(lambda values: pd.Series(values, dtype=dtype))


COLUMNS = st.one_of(
    *(column(integers(dtype), dtype) for dtype in ("int8", "uint16", "int64", "uint64")),
    *(column(integers(dtype) | st.none(), dtype) for dtype in ("Int8", "Int64", "UInt64")),
    column(st.integers(2**62, 2**62 + 9), "int64"),
    column(st.floats(width=16), "float16"),
    column(st.floats(width=32), "float32"),
    column(st.floats(width=32, allow_nan=False) | st.none(), "Float32"),
    column(st.floats(-1e300, 1e300) | st.none(), "float64"),
    column(st.integers(0, 9) | st.none(), "float64"),
    column(st.booleans(), "bool"),
    column(st.booleans() | st.none(), "boolean"),
    *(column(TEXT | st.none(), dtype) for dtype in ("object", "string", "str", "category")),
    *(column(cells, "category") for cells in (st.integers(0, 3), st.booleans(), DATES)),
    column(st.sampled_from([1, 2.5, "1", None, (1, 2), decimal.Decimal("1.10"), 2**70]), "object"),
    column(DATES | st.lists(st.none(), max_size=1), "object"),
    column(DATES | st.none(), "datetime64[us]"),
    column(DATES, "datetime64[us, UTC]"),
    column(st.sampled_from([0, 1, 7]), pd.SparseDtype(int)),
    column(st.sampled_from([np.nan, 0.5, 7]), pd.SparseDtype(float)),
    column(st.booleans(), pd.SparseDtype(bool)),
)
FRAMES = st.builds(
    lambda columns, index: pd.concat(
        [*columns.values(), pd.Series(range(ROWS))],
        axis=1,
        keys=pd.Index([*columns, "always free"], object),
    ).set_axis(index),
    st.dictionaries(TEXT | st.integers(0, 3) | st.just("доход"), COLUMNS, min_size=3, max_size=6),
    st.lists(st.integers(0, 3), min_size=ROWS, max_size=ROWS),
)


def exactly(cells):
    return list(map(repr, cells.tolist()))


def moved_at_random(table, rng):
    """Codes as a search sends them: some values anywhere in [0, 1], and some at its ends."""
    codes, groups = table.codes.copy(), table.domain.groups
    for row in codes:
        free = np.flatnonzero(table.domain._is_free(row) & (rng.random(len(row)) < 0.6))
        row[free] = np.where(groups[free] < 0, rng.uniform(-0.3, 1.3, len(free)).clip(0, 1), 1)
    return codes


@pytest.mark.filterwarnings("ignore:The row")
@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(FRAMES)
def test_unchanged_cells_arrive_as_they_were_and_changed_ones_are_valid(frame):
    table = Table(frame, None, None, frame)
    changed = table.decode(codes := moved_at_random(table, np.random.default_rng(0)))
    same, differences = table.decode(table.codes), 0
    for each in (same, changed):
        assert each.dtypes.equals(frame.dtypes) and each.index.equals(frame.index)
    for name, cells in frame.items():
        assert exactly(same[name]) == exactly(cells)
        assert changed[name].isna().tolist() == cells.isna().tolist()
        own = cells.dropna().tolist()
        for old, new in zip(own, changed[name].dropna().tolist(), strict=True):
            differences += old != new
            if old == new or isinstance(new, bool):
                continue
            if pd.api.types.is_numeric_dtype(cells.dtype):
                finite = [value for value in own if abs(value) < np.inf]
                assert min(finite) <= new <= max(finite)
                assert new == int(new) or any(value != int(value) for value in finite)
            else:
                assert repr(new) in exactly(cells)
    assert len(table.list_changes(codes)) == differences
    assert table.list_changes(table.codes).empty


def reachable(cells, bounds):
    table = Table(pd.DataFrame({"c": cells}), {"c": bounds}, None, None)
    rng = np.random.default_rng(0)
    return {c for _ in range(60) for c in table.decode(moved_at_random(table, rng))["c"].tolist()}


@pytest.mark.parametrize(
    ("cells", "bounds", "expected"),
    [
        ([10, 20], [10, 20, 70], {10, 20, 70}),
        ([10.0, 20.0], np.array([10, 20, 70, 70]), {10, 20, 70}),
        ([1, 1], {1, 4}, {1, 4}),
        ([1, 4], [1, 4], {1, 4}),
        ([1, 4], (1, 4), {1, 2, 3, 4}),
        ([1, 2], [1, 4], {1, 2, 3, 4}),
        (pd.Categorical([1, 4]), None, {1, 4}),
        ([2**62, 2**62 + 2], None, {2**62, 2**62 + 1, 2**62 + 2}),
    ],
)
def test_integers_are_codes_or_a_range(cells, bounds, expected):
    assert reachable(cells, bounds) == expected


@pytest.mark.parametrize(
    ("cells", "bounds"),
    [(np.int8([1, 2]), [1, 2, 300]), ([1, 2], [1, 2, 2.5]), (pd.Categorical(["a"]), ["a", "b"])],
)
def test_a_category_that_the_column_cannot_hold_is_refused(cells, bounds):
    with pytest.raises(InputError, match="cannot hold"):
        reachable(cells, bounds)


DATA = [[1.5, 20], [2.5, 35], [-1.0, 10], [4.0, 5]]


@pytest.mark.parametrize(
    ("rows", "names", "expected"),
    [
        ([*DATA, [7, 70]], "a,b,c,d,Yhteensä", 4),
        ([*DATA, [7, None]], "a,b,c,d,Sales total", 4),
        ([*DATA, [1.75, 17.5]], "a,b,c,d,Average:", 4),
        ([[7, 70], *DATA], ",a,b,c,d", 0),
        ([*DATA, [7, 70], *DATA], "a,b,c,d,,a,b,c,d", 4),
        (DATA, "a,Total,c,Total", None),
        (DATA, "a,b,c,Total loss", None),
        ([[1, 2], [2, 1], [3, 3]], "a,b,c", None),
        ([[1, 1], [1, -1], [-1, 1], [1, 1]], "a,b,c,d", None),
    ],
)
def test_a_total_is_told_from_data(rows, names, expected):
    assert find_total(pd.DataFrame(rows), [names.split(",")]) == expected


def test_a_frames_total_is_warned_of():
    frame = pd.DataFrame(DATA)
    frame.loc["All"] = frame.sum()
    with pytest.warns(UserWarning, match="row 'All' looks like a total"):
        Table(frame, None, None, None)
