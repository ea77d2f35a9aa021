"""A table with every kind of column, and a rule whose nearest other answers are known."""

import numpy as np
import pandas as pd

PEOPLE = pd.DataFrame(
    {
        "age": np.int16([25, 60, 41, 33, 52]),
        "income": [20.5, 100.5, np.nan, 48.25, 30.0],
        "children": [0.0, 2.0, 4.0, np.nan, 1.0],
        "visits": pd.array([1, None, 3, 9, 4], "Int64"),
        "owner": [False, True, False, False, True],
        "city": pd.Categorical(["Oslo", "Rome", "Lima", None, "Oslo"]),
        "job": ["cook", "=judge", "cook", "nurse", "nurse"],
        "note": pd.Series(["a", None, "b", "a", "b"], dtype=object),
        "since": pd.date_range("2020-01-01", periods=5),
    }
).set_axis(list("vwxyz"))


def decide(frame):
    is_rich = (frame["income"] > 50) & (frame["age"] >= 30)
    return np.where(is_rich | (frame["city"] == "Rome"), "yes", "no")
