"""The model behind the one counter of an attack's queries."""

import numpy as np

from zo_l2l_jax.models.model import Model


class Oracle:
    """Charges every row that the model is given to the input at some position, or as idle.

    Attributes:
      queries: what each input has been charged.
      idle_rows: the rows that the model was given for no input.
      surrogate_passes: the gradients taken for each input. They are no queries.
      empty_gradients: how many of all those were zero or NaN throughout.
    """

    def __init__(self, model: Model, max_queries: int, num_inputs: int) -> None:
        self.model, self.max_queries, self.idle_rows = model, max_queries, 0
        self.queries, self.surrogate_passes = np.zeros((2, num_inputs), int)
        self.empty_gradients = 0
        self.single_cost = model.cost(1)
        self._earlier = np.zeros(num_inputs, int)  # The queries that came out of earlier budgets.

    def left(self, position: int) -> int:
        return self.max_queries - int(self.queries[position] - self._earlier[position])

    def renew(self, position: int, spent: int) -> None:
        """Gives an input a new budget, of which `spent` queries count as made."""
        self._earlier[position] = self.queries[position] - spent

    def ask(self, position: int, batch: np.ndarray) -> np.ndarray:
        (answers,) = self.ask_together({position: batch}, self.model.cost(len(batch)))
        return answers

    def ask_together(self, batches: dict[int, np.ndarray], cost: int) -> list[np.ndarray]:
        """Answers several inputs' batches, of one size, in one call. Each is charged `cost`."""
        rows = np.concatenate(list(batches.values()))
        self.charge(dict.fromkeys(batches, cost), self.model.cost(len(rows)))
        return np.split(self.model(rows), len(batches))

    def charge(self, costs: dict[int, int], num_rows: int) -> None:
        """Counts `num_rows` rows. A compiled search, which calls the model itself, reports so."""
        self.queries[list(costs)] += list(costs.values())
        self.idle_rows += num_rows - sum(costs.values())
