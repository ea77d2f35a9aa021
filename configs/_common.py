"""The fields that the paper's three tasks share."""

from ml_collections import ConfigDict

from zo_l2l_jax import InputError

BASELINES = ("zo_sgd", "zo_signsgd", "zo_adam")


def parse_variant(variant: str, *known: str) -> set[str]:
    """The words of a variant such as `reference,paper`."""
    words = set(variant.split(",")) - {""}
    if unknown := words - set(known):
        raise InputError(f"No variant '{min(unknown)}'. This config has: {', '.join(known)}.")
    return words


def base_config(weights: str) -> ConfigDict:
    config = ConfigDict()
    config.seed = 0
    config.analysis = "curves"  # What experiments.figure makes.
    config.optimizers = (*BASELINES, "zo_lstm")
    config.num_trials = 1
    config.num_steps = 200
    config.num_queries = 20
    config.mu = 1e-5
    config.query_probability = 0.5
    config.chunk_size = 0  # Runs side by side on a device; 0 chooses for the hardware.
    config.weights = {"zo_lstm": weights, "finetuned": f"{weights}_finetuned", "attacker": "attack"}
    config.train = {
        "init": "",  # Weights to fine-tune.
        "num_problems": 90,
        "batch_size": 2,
        "unroll": 20,
        "update_rnn": {"num_episodes": 200, "learning_rate": 0.005},
        "query_rnn": {"num_episodes": 100, "learning_rate": 0.005},
        "penalty_weight": 0.005,
        "input_scale": 1.0,
        # The paper's alpha. Fine-tuning validates each and takes the best.
        "update_scales": (1.0,),
        "oracle": {"gradient": "autodiff", "real_queries": False, "mu": 1e-3, "chunk_size": 64},
    }
    config.validation = {"num_problems": 20, "every": 20, "real_queries": True}
    return config


def attack_config(name: str, default_source: str, distortion_weight: float) -> ConfigDict:
    config = base_config(name)
    config.victim = name
    config.attack = {"distortion_weight": distortion_weight, "norm": "l1", "box": "clip"}
    config.data = {
        "name": name,
        "split": "test",
        "source": "",  # embedded, folder, download or tfds; if empty, `dir` or `default_source`.
        "dir": "",
        "default_source": default_source,
        "split_file": "",  # JSON with the image indices under "train" and "test".
    }
    return config


def tuned(
    sgd: float,
    signsgd: float,
    adam: tuple[float, float, float],
    szvr_g: float,
    no_update: float,
    guided_es: float,
) -> dict[str, dict[str, float]]:
    """The settings that experiments.tune prints. A learning rate is delta / d."""
    return {
        "zo_sgd": {"delta": sgd},
        "zo_signsgd": {"delta": signsgd},
        "zo_adam": dict(zip(("delta", "b1", "b2"), adam, strict=True)),
        "zo_szvr_g": {"delta": szvr_g},
        "zo_lstm_no_update": {"delta": no_update},
        "zo_lstm_guided_es": {"alpha": guided_es},
    }
