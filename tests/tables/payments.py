"""A fraud table on a grid so small that every valid row can be listed, and its rules."""

import itertools

import numpy as np
import pandas as pd

CHANNELS = ["web", "app", "shop", "phone"]


def ratio(rows):
    return rows["amount"] / rows["balance"]


def _every_row():
    axes = np.arange(21) / 20, np.arange(1.0, 10), range(18, 26), range(6), range(4)
    grid = pd.DataFrame(
        itertools.product(*axes), columns=["amount", "balance", "age", "visits", "channel"]
    )
    grid[CHANNELS] = np.eye(4, dtype=np.uint8)[grid.pop("channel")]
    return grid.assign(ratio=ratio)


GRID = _every_row()
PAYMENTS = GRID.sample(200, random_state=0)
RULES = {
    "amount": {"step": 0.05},
    "balance": {"direction": "down", "cost": 2},
    "age": {"direction": "up", "cost": 4},
    "channel": {"one_hot": CHANNELS, "cost": 0.5},
    "ratio": {"derive": ratio},
}


def logit(rows):
    return rows.to_numpy(float) @ [1.5, 0.1, 0.25, -0.3, 0, 1.2, -1, 0.3, 4] - 6.503


def is_fraud(rows):
    return logit(rows) > 0


def scores(rows):
    return np.stack([-logit(rows), logit(rows)], axis=1)


def distortions(rows, own, rules, norm):
    """From the definition in the docs. `own` is one row, or as many as `rows`."""
    change = abs(rows.astype(float) - own.astype(float))
    shares = (change / (GRID.max() - GRID.min()))[["amount", "balance", "age", "visits"]]
    shares["channel"] = change[CHANNELS].max(axis=1)
    costs = [rules.get(name, {}).get("cost", 1) for name in shares]
    return np.linalg.norm(shares * costs, {"l1": 1, "l2": 2, "linf": np.inf}[norm], axis=1)


def least_distortions(predict, rows, norm):
    """By brute force, under `RULES`."""
    classes, least = pd.Series(predict(GRID)), []
    for index, own in rows.iterrows():
        is_allowed = (GRID["balance"] <= own["balance"]) & (GRID["age"] >= own["age"])
        others = GRID[is_allowed & (classes != classes[index])]
        least.append(distortions(others, own, RULES, norm).min(initial=np.inf))
    return np.array(least)


def assert_obeys(rows, rules):
    """`rows` have the index of the payments that they come from."""
    own = GRID.loc[rows.index]
    assert rows.dtypes.equals(GRID.dtypes) and rows["ratio"].equals(ratio(rows))
    assert rows[CHANNELS].isin([0, 1]).all(axis=None) and (rows[CHANNELS].sum(axis=1) == 1).all()
    assert ((rows >= GRID.min()) & (rows <= GRID.max())).all(axis=None)
    for name, rule in rules.items():
        new, old = (
            each[CHANNELS].to_numpy().argmax(axis=1) if name == "channel" else each[name].to_numpy()
            for each in (rows, own)
        )
        assert np.all((new - old) * {"up": 1, "down": -1, None: 0}[rule.get("direction")] >= 0)
        if step := rule.get("step"):
            np.testing.assert_allclose((new - old) / step, np.rint((new - old) / step), atol=1e-9)
            assert np.all(new == new.round(2))
