"""Hub models, against what their own libraries make of the same picture."""

import numpy as np
import pytest
from PIL import Image

import zo_l2l_jax as zo
from tests.models import hub_models
from tests.models.hub_models import CLASSES, MEAN, PHOTO, STD, edit_json
from zo_l2l_jax.models.hub import load_hub_model

torch = pytest.importorskip("torch")
pytest.importorskip("transformers")

_SQUARE = {"height": 16, "width": 16}


@pytest.mark.parametrize(
    ("processor", "settings"),
    [
        ("ConvNext", {}),
        ("ViT", {"size": {"height": 16, "width": 24}}),
        ("MobileViT", {"size": {"shortest_edge": 20}, "crop_size": _SQUARE}),  # Swaps red and blue.
        ("EfficientNet", {"size": _SQUARE, "include_top": True}),  # Divides twice.
    ],
)
def test_transformers_model_answers_as_with_its_own_processor(tmp_path, processor, settings):
    network, processor = hub_models.save_transformers_model(tmp_path, processor, **settings)
    model = load_hub_model(f"hf:{tmp_path}")
    expected = network(**processor(Image.fromarray(PHOTO), return_tensors="pt")).logits.detach()
    pixels = model.fit(PHOTO)
    batch = torch.tensor(pixels[None])
    for form in (batch, batch / 255, batch.permute(0, 3, 1, 2), batch.double() / 255):
        np.testing.assert_allclose(model(form), expected, atol=1e-4)
    np.testing.assert_array_equal(model.fit(pixels), pixels)
    assert model.class_names == CLASSES


def test_timm_model_answers_as_on_pixels_prepared_by_hand(tmp_path):
    names = {"label_names": ["a", "b", "c"], "label_descriptions": {"b": "bee"}}
    network = hub_models.save_timm_model(tmp_path, **names)
    model = load_hub_model(f"hf:{tmp_path}")
    pixels = np.array(Image.fromarray(PHOTO).resize((30, 20), Image.Resampling.BICUBIC))[2:18, 7:23]
    np.testing.assert_array_equal(model.fit(PHOTO), pixels)
    inputs = torch.tensor((pixels / 255 - MEAN) / STD).float().permute(2, 0, 1)[None]
    expected = network(inputs).detach()
    np.testing.assert_allclose(model(torch.tensor(pixels[None])), expected, atol=1e-5)
    assert (model.class_names, model.class_ids) == (["a", "bee", "c"], ["a", "b", "c"])


@pytest.mark.parametrize("crop_mode", ["center", "squash", "border"])
def test_cropping_is_timms_own(crop_mode):
    pytest.importorskip("torchvision", exc_type=ImportError)
    from zo_l2l_jax.models.hub.from_timm import resize_and_crop

    rng = np.random.default_rng(0)
    for size in [(16, 16), (17, 17), (16, 23)] * 20:
        config = {"input_size": (3, *size), "interpolation": "bicubic", "crop_mode": crop_mode}
        config |= {"crop_pct": rng.choice([0.875, 0.95, 1.0, 1.15]), "mean": MEAN}
        picture = Image.fromarray(PHOTO[: rng.integers(9, 40), : rng.integers(9, 60)])
        transform = hub_models.installed_timm().data.create_transform(**config, normalize=False)
        expected = transform(picture).permute(1, 2, 0)
        np.testing.assert_array_equal(resize_and_crop(picture, config), expected)


def test_gradient_reaches_pixels_of_any_size(tmp_path):
    hub_models.save_transformers_model(tmp_path)
    model = load_hub_model(f"hf:{tmp_path}").double()
    for shape in [(1, 16, 16, 3), (1, 3, 9, 12), (1, 1, 20, 20)]:
        pixels = torch.rand(shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(model, pixels, fast_mode=True)
        assert torch.autograd.grad(model(pixels)[0, 0], pixels)[0].any()


def test_sharded_weights_load_and_nothing_but_safetensors_does(tmp_path):
    network, _ = hub_models.save_transformers_model(tmp_path)
    (tmp_path / "model.safetensors").unlink()
    torch.save(network.state_dict(), tmp_path / "pytorch_model.bin")
    with pytest.raises(zo.InputError, match="save the model as safetensors"):
        load_hub_model(f"hf:{tmp_path}")
    network.save_pretrained(tmp_path, max_shard_size="3KB")
    assert len(load_hub_model(f"hf:{tmp_path}").files) > 3
    edit_json(tmp_path / "model.safetensors.index.json", weight_map={"a": "pytorch_model.bin"})
    with pytest.raises(zo.InputError, match="save the model as safetensors"):
        load_hub_model(f"hf:{tmp_path}")

    hub_models.save_timm_model(tmp_path, model_args={"checkpoint_path": "pytorch_model.bin"})
    with pytest.raises(zo.InputError, match="sets checkpoint_path"):
        load_hub_model(f"hf:{tmp_path}")


def test_code_in_the_folder_is_never_run(tmp_path):
    hub_models.save_transformers_model(tmp_path)
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    classes = ("AutoConfig", "AutoModelForImageClassification", "AutoImageProcessor")
    for file in ("config.json", "preprocessor_config.json"):
        edit_json(tmp_path / file, auto_map=dict.fromkeys(classes, "own.Own"))
    assert load_hub_model(f"hf:{tmp_path}").num_classes == 3
    edit_json(tmp_path / "config.json", model_type="own")
    with pytest.raises(zo.InputError, match="is never run"):
        load_hub_model(f"hf:{tmp_path}")
    assert not (tmp_path / "ran").exists()


def test_incomplete_models_are_refused(tmp_path):
    with pytest.raises(zo.InputError, match=r"no config\.json"):
        load_hub_model(f"hf:{tmp_path}")
    network, _ = hub_models.save_transformers_model(tmp_path)
    network.resnet.save_pretrained(tmp_path)
    with pytest.raises(zo.InputError, match=r"no weights for classifier.*random"):
        load_hub_model(f"hf:{tmp_path}")
    (tmp_path / "model.safetensors").write_bytes(b"cut short")
    with pytest.raises(zo.InputError, match="cannot be loaded"):
        load_hub_model(f"hf:{tmp_path}")
    (tmp_path / "preprocessor_config.json").unlink()
    with pytest.raises(zo.InputError, match="saved with its image processor"):
        load_hub_model(f"hf:{tmp_path}")


def test_attack_takes_any_form_and_returns_pictures_of_the_models_size(tmp_path):
    hub_models.save_transformers_model(tmp_path)
    name, model = f"hf:{tmp_path}", load_hub_model(f"hf:{tmp_path}")
    pixels, planes = model.fit(PHOTO), PHOTO.transpose(2, 0, 1)
    label = int(model(torch.tensor(pixels[None])).argmax())
    for images, expected in [
        (PHOTO, pixels),
        (pixels[None] / 256, pixels[None] / 256),
        (torch.tensor(planes[None]) / 255, pixels.transpose(2, 0, 1)[None] / 255),
        ([Image.fromarray(PHOTO), pixels], np.array([pixels, pixels])),
    ]:
        labels = label if expected.ndim == 3 else [label] * len(expected)
        with pytest.warns(UserWarning, match="Raise max_queries"):
            result = zo.attack(name, images, labels, max_queries=1)
        assert result.clean_accuracy == 1
        assert torch.is_tensor(result.images) == torch.is_tensor(images)
        np.testing.assert_allclose(result.images, expected, atol=1e-6)
    with pytest.raises(zo.InputError, match="normalises them itself"):
        zo.attack(name, 1.0 * pixels[None], bounds=(0, 255))
    with pytest.raises(zo.InputError, match="Add a batch axis"):
        zo.attack(name, pixels)
