"""Meta-trains a ZO-LSTM in two stages: `python -m experiments.train --config=mnist`."""

import functools
from typing import Any

from ml_collections import ConfigDict

import zo_l2l_jax as zo
from zo_l2l_jax.meta.bptt import MetaState, Stage
from zo_l2l_jax.meta.designs import LstmDesign
from zo_l2l_jax.meta.evolution_stage import EvolutionStage
from zo_l2l_jax.meta.objective import Oracle, validation_score
from zo_l2l_jax.meta.stages import Advance, train_in_stages
from zo_l2l_jax.pretrained.format import save_weights
from zo_l2l_jax.pretrained.loader import optimizer_weights
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.tasks.linearized import Linearized
from zo_l2l_jax.tasks.trajectory import Recipe

from .evaluation.metrics import per_run
from .evaluation.problems import load_problems
from .evaluation.runs import run_recipe
from .runtime.config import require_positive
from .runtime.launch import launch
from .runtime.training import run_training


def make_stages(config: ConfigDict, settings: dict[str, Any]) -> list[Stage]:
    """The UpdateRNN's stage, then the QueryRNN's."""
    train = config.train
    stage: Any = Stage
    if "evolution" in train:
        stage = functools.partial(EvolutionStage, **train.evolution)
    return [
        stage(
            network,
            LstmDesign(tuple(settings.items())),
            **train[f"{network}_rnn"],
            batch_size=train.batch_size,
            num_steps=config.num_steps,
            unroll=train.unroll,
            penalty_weight=train.penalty_weight,
            oracle=Oracle(**train.oracle),
            chunk_size=config.chunk_size or None,
        )
        for network in ("update", "query")
    ]


def main(config: ConfigDict, workdir: Workdir) -> None:
    require_positive(config, "validation.every", "num_queries", "mu")
    params = optimizer_weights(config.train.init, "zo_lstm").params if config.train.init else {}
    if not params:
        require_positive(config, "train.update_rnn.num_episodes")
    training, validation = (load_problems(config, split) for split in ("train", "validation"))
    if not config.validation.real_queries:
        validation = validation._replace(task=Linearized(validation.task))

    def validate(
        params: dict[str, Any], settings: dict[str, Any], score: Any = validation_score
    ) -> dict[str, float]:
        runs = run_recipe(config, validation, Recipe.of(zo.zo_lstm, params=params, **settings), 1)
        means = {name: values.mean() for name, values in per_run(runs).items()}
        return {"score": score(runs.reports["loss"]), **means}

    fixed = {name: config[name] for name in ("num_queries", "mu", "query_probability")}
    candidates = [
        {**fixed, "input_scale": config.train.input_scale, "update_scale": scale}
        for scale in config.train.update_scales
    ]
    settings = candidates[0]
    if params and len(candidates) > 1:
        settings = min(candidates, key=lambda candidate: validate(params, candidate)["score"])

    chosen = {}

    def loop(stage: Stage, state: MetaState, advance: Advance) -> MetaState:
        best = run_training(
            workdir,
            stage.network,
            state,
            advance,
            num_rounds=stage.num_episodes,
            validate=lambda state: validate(state.params, settings, stage.score),
            validate_every=config.validation.every,
        )
        chosen[stage.network] = {"episode": best.round, **best.history[best.round - 1]}
        return best.state

    stages = make_stages(config, settings)
    params = train_in_stages(stages, params, training.task, training.stack, config.seed, loop)
    if workdir.is_writer:
        save_weights(
            workdir.path / "weights.safetensors", params, kind="zo_lstm", settings=settings
        )
    workdir.write_results({"stages": chosen, "settings": settings, "data_source": training.source})


if __name__ == "__main__":
    launch(main)
