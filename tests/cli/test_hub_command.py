"""The command with hub models: tiny ones from a folder, and a real one by its name."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image

from tests.cli.running import attack, inputs_for
from tests.models import hub_models
from zo_l2l_jax import InputError
from zo_l2l_jax.models.hub import adapter


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(path, pixels=hub_models.PHOTO):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def test_labels_are_the_configs_names_synonyms_ids_or_indices():
    descriptions = {"n1": "tabby, tabby cat", "n2": "crane", "n3": "crane"}
    hub_models.save_timm_model(
        Path("net"), label_names=list(descriptions), label_descriptions=descriptions
    )
    for number, folder in enumerate(("1", "Tabby_Cat", "n3", "tabby, tabby cat")):
        save(f"images/{folder}/{number}.png", hub_models.PHOTO[number:, :, 0])
    inputs = inputs_for("--model=hf:net")
    assert inputs.labels.tolist() == [1, 0, 2, 0] and inputs.read(1).shape == (16, 16, 3)

    for label, message in (("crane", r"Write 1 \('crane'\) or 2"), ("taby", "nearest are 'tabby'")):
        Path("labels.csv").write_text("".join(f"{i}.png,{label}\n" for i in range(4)))
        with pytest.raises(InputError, match=message):
            inputs_for("--model=hf:net", "--labels=labels.csv")
    with pytest.raises(InputError, match="Leave out --mean"):
        inputs_for("--model=hf:net", "--mean=0.5")


def test_surrogates_passes_are_reported_apart_and_its_weights_belong_to_the_run():
    hub_models.save_transformers_model(Path("net"))
    hub_models.save_timm_model(Path("guide"))
    save("images/a.png")
    flags = ["--model=hf:net", "--surrogate=hf:guide", "--max_queries=10"]
    with pytest.raises(InputError, match="Set --norm and --epsilon"):
        attack(*flags)
    flags += ["--norm=linf", "--epsilon=1/255"]
    (row,) = attack(*flags)
    summary = json.loads(Path("out/results.json").read_text())["summary"]
    assert summary["surrogate_passes"] > 0 and summary["queries"] == int(row["queries"]) <= 10
    assert "passes of the surrogate" in Path("out/report.html").read_text()
    hub_models.save_timm_model(Path("guide"))  # With other random weights.
    with pytest.raises(InputError, match=r"files.*--overwrite"):
        attack(*flags)


def test_a_hub_model_is_loaded_once_to_be_its_own_surrogate():
    hub_models.save_transformers_model(Path("net"))
    save("images/a.png")
    flags = ["--model=hf:net", "--norm=linf", "--epsilon=1/255", "--max_queries=10"]
    with mock.patch.object(adapter, "load_hub_model", wraps=adapter.load_hub_model) as load:
        attack(*flags, "--surrogate=self")
    summary = json.loads(Path("out/results.json").read_text())["summary"]
    assert load.call_count == 1 and summary["rests_on"] == "queries and the model's own gradients"


def test_resnet18_is_fooled_by_the_saved_png_also_in_a_second_run():
    photographs = pytest.importorskip("skimage.data")
    hub_models.installed_timm()
    save("images/astronaut.png", photographs.astronaut())  # A close call, so few queries do.
    flags = ["--model=hf:timm/resnet18.a1_in1k", "--norm=linf", "--epsilon=8/255"]
    try:
        (row,) = attack(*flags, "--max_queries=50")
    except InputError as error:
        if "cannot be reached" in str(error):
            pytest.skip("the hub cannot be reached")
        raise
    assert row["status"] == "success"
    change = np.asarray(Image.open(f"out/{row['adversarial']}"), int) - inputs_for(*flags).read(0)
    assert change.shape == (224, 224, 3) and abs(change).max() <= 8

    save("out/adversarial/cat.jpg", photographs.chelsea())
    again, cat = attack(*flags, "--images=out/adversarial", "--max_queries=1", workdir="again")
    assert again["label"] == row["prediction"] != row["label"]
    assert (cat["label"], cat["label_name"]) == ("285", "Egyptian cat")
