"""Attacks a model written in plain NumPy: a ridge classifier of real digits."""

import numpy as np

import zo_l2l_jax as zo
from zo_l2l_jax.data import load_dataset


def main(num_images: int = 10, max_queries: int = 2000) -> zo.AttackResult:
    images, labels, _ = load_dataset("mnist", "test", source="embedded")
    features = images[num_images:].reshape(-1, 784) / 255
    gram = features.T @ features + 10 * np.eye(784)
    weights = np.linalg.solve(gram, features.T @ np.eye(10)[labels[num_images:]])

    def predict(batch: np.ndarray) -> np.ndarray:
        # The batch is uint8 like the images, so every query could be saved as a PNG.
        return batch.reshape(-1, 784) / 255 @ weights

    result = zo.attack(predict, images[:num_images], labels[:num_images], max_queries=max_queries)

    for label, prediction, status, distortion in zip(
        result.labels, result.predictions, result.status, result.distortion, strict=True
    ):
        print(f"{label} taken for {prediction}: {status}, L1 = {distortion:.2f}")
    for queries in (max_queries // 10, max_queries):
        share = np.mean(result.distortion_at(queries)[result.attacked] <= 5)
        print(f"Fooled at L1 <= 5 within {queries} queries: {share:.0%}")
    return result


if __name__ == "__main__":
    main()
