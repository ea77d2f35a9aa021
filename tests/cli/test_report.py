"""The summary, and the HTML page read back with a parser."""

import base64
import html.parser
import io
import json
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import zo_l2l_jax as zo
from tests.cli.running import parse
from zo_l2l_jax.cli import options
from zo_l2l_jax.cli.images import source as images
from zo_l2l_jax.cli.images.inputs import Inputs
from zo_l2l_jax.cli.model import Identity
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.cli.report import charts
from zo_l2l_jax.cli.report.files import write_report
from zo_l2l_jax.cli.report.page import render_page
from zo_l2l_jax.cli.report.summary import summarize
from zo_l2l_jax.core.files import write_atomically
from zo_l2l_jax.runtime.workdir import Workdir

NAME = "\"><script>a('{{ 7 * 7 }}')</script>&amp;"
CONFIG = options.with_numbers(parse(f"--model={NAME}", "--norm=linf", "--epsilon=4/255"))
CLEAN = np.random.default_rng(0).integers(4, 250, (64, 64, 3), np.uint8)
SIGNS = np.random.default_rng(1).choice([-1, 0, 1], CLEAN.shape)
FOUND = (CLEAN + 4 * SIGNS).astype(np.uint8)
FOOLED = Record(NAME, "success", 0, 1, 20, "a.png", [[10, 4 / 255]])
OTHERS = [
    Record("b", status, 1, 1, 9, "", []) for status in ("failure", "misclassified", "is_target")
]


class Page(html.parser.HTMLParser):
    def __init__(self, pieces):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(b"".join(pieces).decode())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.fixture
def inputs(tmp_path):
    Image.fromarray(FOUND).save(tmp_path / "a.png")
    return Inputs([], lambda _: CLEAN, [NAME], class_names=["cat\udcff", NAME])


def source_of(inputs, count, config=CONFIG):
    inputs.names = [NAME] * count
    with mock.patch.object(images, "load_inputs", return_value=inputs):
        return images.ImageSource(config, None)


def render(records, inputs, folder):
    source = source_of(inputs, len(records))
    results = {
        "summary": summarize(records, len(records), CONFIG),
        "warnings": [NAME],
        "models": {"model": Identity(NAME, {NAME: "0" * 64}, True)._asdict()},
        "date": "2026-01-02T03:04:05+00:00",
    }
    return render_page(dict(enumerate(records)), source, results, CONFIG, folder)


def test_page_holds_the_pictures_and_names_stay_text(tmp_path, inputs):
    page = Page(render([FOOLED, *OTHERS], inputs, tmp_path))
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    assert page.texts.count(NAME) >= 6 and "L-infinity 4/255" in page.texts
    sources = [
        each["src"].removeprefix("data:image/png;base64,") for _, each in page.tags if "src" in each
    ]
    pictures = [Image.open(io.BytesIO(base64.b64decode(source))) for source in sources]
    np.testing.assert_array_equal(pictures, [CLEAN, 128 + 127 * SIGNS, FOUND, *[CLEAN] * 3])


def test_arrays_show_their_largest_changes(tmp_path):
    np.save(tmp_path / "a.npy", [1, 2.5, 3, -4])
    inputs = Inputs([], lambda _: np.array([1.0, 2, 3, 4]), [], are_pictures=False)
    records = [FOOLED._replace(adversarial_file="a.npy"), *OTHERS]
    page = Page(render(records, inputs, tmp_path))
    assert "(2 of 2 changed) Original Result 3 4 -4 1 2 2.5" in " ".join(filter(None, page.texts))


def test_accuracy_starts_clean_and_falls_at_each_success():
    assert charts.against_queries([FOOLED, *OTHERS], 100).path == "M0 25.00H50.00V50.00H100"


def test_memory_does_not_grow_with_the_pictures(tmp_path, inputs):
    def peak(count):
        tracemalloc.start()
        write_atomically(tmp_path / "p", render([FOOLED] * count, inputs, tmp_path))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    few, many = peak(2), peak(100)
    assert many - few < (tmp_path / "p").stat().st_size / 5


def report(records, count, inputs, folder, config=CONFIG):
    source = source_of(inputs, count, config)
    write_report(dict(enumerate(records)), source, {}, [], config, Workdir(folder, "p", config))
    return " ".join(filter(None, Page([(folder / "report.html").read_bytes()]).texts))


def stored(folder):
    return json.loads((folder / "results.json").read_text())["summary"]


def test_an_inconclusive_image_counts_neither_as_robust_nor_as_fooled(tmp_path, inputs, capsys):
    unknown = Record("c", "inconclusive", 1, 1, 9, "", [], reason="It answered NaN.")
    page, printed = report([FOOLED, unknown, *OTHERS], 5, inputs, tmp_path), capsys.readouterr().out
    assert "Robust accuracy: unknown, between 40.0% and 60.0% within" in printed
    assert "Robust accuracy Unknown Between 40% and 60%" in page
    assert all("Inconclusive on 1 of 5 image(s)" in t and "NaN" in t for t in (page, printed))
    summary = stored(tmp_path)
    assert (summary["robust_accuracy"], summary["robust_accuracy_range"]) == (None, [0.4, 0.6])


def test_a_partial_run_says_so_and_is_not_marked_as_finished(tmp_path, inputs, capsys):
    page, printed = report([FOOLED], 4, inputs, tmp_path), capsys.readouterr().out
    assert all("Partial: 1 of 4 image(s) are finished" in text for text in (page, printed))
    assert "between 0.0% and 75.0%" in printed and not (tmp_path / "results.json").exists()


def test_without_a_radius_there_is_no_robust_accuracy(tmp_path, inputs, capsys):
    page = report([FOOLED, *OTHERS], 4, inputs, tmp_path, options.with_numbers(parse("--norm=l2")))
    assert "Robust accuracy:" not in capsys.readouterr().out
    assert "It needs a radius" in page and "Robust accuracy against" not in page
    assert stored(tmp_path)["robust_accuracy"] is None


def test_a_page_of_many_images_lists_all_and_pictures_few_of_each_verdict(tmp_path, inputs):
    unsafe = FOOLED._replace(name="last", adversarial_file="javascript:a #?.png")
    page = Page(render([*[FOOLED] * 997, unsafe, *OTHERS[:2]], inputs, tmp_path))
    cards = [each["class"].split()[0] for tag, each in page.tags if tag == "article"]
    assert cards == ["success"] * 38 + ["failure", "misclassified"]
    links = [each["href"] for tag, each in page.tags if tag == "a"]
    assert links == ["a.png"] * 997 + ["javascript%3Aa%20%23%3F.png"]
    assert {"Fooled: 998", "Not fooled: 1"} <= set(page.texts)


def test_masked_gradients_and_an_earlier_releases_attacker_are_reported(tmp_path, inputs, capsys):
    config = options.with_numbers(parse("--norm=l2", "--epsilon=1", "--surrogate=m.onnx"))
    new = FOOLED._replace(attacker="new", release=zo.__version__, gradients_are_masked=True)
    with mock.patch.object(images, "load_surrogate"):
        page = report([OTHERS[0], new._replace(surrogate_passes=3)], 2, inputs, tmp_path, config)
    for text in (page, capsys.readouterr().out):
        assert "and the model's own gradients" in text and "gradients are masked" in text
        assert "Another release attacked 1 of 2" in text
    assert "Attacker not recorded (an earlier release), new Versions zo_l2l_jax" in page
    assert stored(tmp_path)["gradients_are_masked"] is True
