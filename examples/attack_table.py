"""Finds the least change to a wine's measurements that makes a forest name another grower."""

from sklearn.datasets import load_wine
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

import zo_l2l_jax as zo


def main(num_rows: int = 4, max_queries: int = 500) -> zo.AttackResult:
    wines, growers = load_wine(return_X_y=True, as_frame=True)
    train, test, train_labels, test_labels = train_test_split(wines, growers, random_state=0)
    forest = RandomForestClassifier(20, random_state=0).fit(train, train_labels)

    result = zo.attack(
        forest,
        test.iloc[:num_rows],
        test_labels.iloc[:num_rows],
        bounds=train,  # It shows each column's range.
        fixed=["alcohol"],
        max_queries=max_queries,
    )
    print(result.changes.to_string(index=False))
    return result


if __name__ == "__main__":
    main()
