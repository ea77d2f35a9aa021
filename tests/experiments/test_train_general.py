import json

import numpy as np

import zo_l2l_jax as zo
from experiments import train_general
from experiments.runtime.config import load_config
from zo_l2l_jax.pretrained.format import load_weights
from zo_l2l_jax.runtime.program import run_in
from zo_l2l_jax.runtime.workdir import Workdir


def test_a_short_run_improves_on_the_hand_set_rules_and_writes_weights(tmp_path):
    overrides = {"num_rounds": "40", "dimensions": "12,12,12", "validation_rounds": "20"}
    config = load_config("general", overrides | {"min_budget": "500", "max_budget": "500"})
    run_in(Workdir(tmp_path, "train_general", config), train_general.main, config)

    validation = json.loads((tmp_path / "results.json").read_text())["validation"]
    assert validation["better_than_untrained"] > validation["worse_than_untrained"]
    assert np.any(load_weights(tmp_path / "general.safetensors").params["run_output_kernel"])
    assert zo.pretrained(tmp_path / "general.safetensors").num_points == 20
