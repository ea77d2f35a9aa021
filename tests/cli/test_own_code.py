"""`--model=py:`, with the manual's wrapper around a flaky service, and `--fail_under`."""

import hashlib
import http.server
import json
import re
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import ADAM, IMAGES, LABELS, PIXELS, logits
from tests.cli.running import attack, inputs_for, parse
from zo_l2l_jax import InputError
from zo_l2l_jax.cli import gate, options
from zo_l2l_jax.cli.attack import main
from zo_l2l_jax.cli.model import Identity, load_model

MANUAL = (Path(__file__).parents[2] / "docs/shell.md").read_text(encoding="utf-8")
(WRAPPER,) = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
DIRECT = "from tests.attacks.models import logits as predict\n"
FLAGS = ["--model=py:own:predict", "--images=data.npz", "--norm=linf", "--max_queries=200"]
FLAGS += ["--epsilon=3/255,1/255", "--optimizer=adam"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(zo, "pretrained", lambda _: ADAM)
    monkeypatch.setattr("zo_l2l_jax.cli.report.files.to_png", lambda _: b"")  # Drawing is slow.
    np.savez("data.npz", images=PIXELS, labels=LABELS)
    yield
    sys.modules.pop("own", None)


def write_module(code):
    sys.modules.pop("own", None)
    Path("own.py").write_text(code)


def status(*flags, limit, **how):
    return main(parse(*FLAGS, *flags), "out", fail_under=limit, **how)


def results():
    return json.loads(Path("out/results.json").read_text())


class FlakyService(http.server.BaseHTTPRequestHandler):
    """Meets each request with the next of the server's `faults`, or else answers it."""

    def do_POST(self):
        images = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["images"]
        if (fault := next(self.server.faults, None)) == "hangs up":
            return
        body = json.dumps({"scores": logits(np.float32(images) / 255).tolist()}).encode()
        self.send_response(fault if isinstance(fault, int) else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:9] if fault == "breaks off" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def service(monkeypatch):
    with http.server.HTTPServer(("127.0.0.1", 0), FlakyService) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("SERVICE_URL", f"http://127.0.0.1:{server.server_port}/predict")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()


def test_the_manuals_wrapper_gets_through_faults_and_resumes_after_an_outage(service):
    write_module(DIRECT)
    expected = attack(*FLAGS, workdir="direct")
    write_module(f"{WRAPPER}\nWAITS = (0,) * len(WAITS)")

    service.faults = iter([401, None])
    with pytest.raises(InputError, match="401"):
        attack(*FLAGS, "--revision=7")
    assert list(service.faults) == [None]  # It was not retried.

    flaky = [None, 503, "hangs up", 429, "breaks off"]
    calls = 2 + (int(expected[0]["queries"]) + 60) // ADAM.num_points
    service.faults = iter([*flaky * (calls + 5), *[503] * 5])
    with pytest.raises(InputError, match=r"HTTPError at .*own.py:\d+ .*503.*resumes"):
        status("--revision=7", limit="0")
    assert list(Path("out/chunks").glob("0-*.json")) and not Path("out/results.json").exists()

    with pytest.raises(InputError, match=r"revision.*--overwrite"):
        attack(*FLAGS, "--revision=8")
    service.faults = iter(flaky * 1000)
    assert attack(*FLAGS, "--revision=7") == expected
    assert status("--revision=7", limit="0") == gate.PASSED
    direct = json.loads(Path("direct/results.json").read_text())
    assert results()["summary"] == direct["summary"]
    digest = hashlib.sha256(Path("own.py").read_bytes()).hexdigest()
    assert results()["models"]["model"]["sha256"] == {"own.py": digest}
    assert digest in Path("out/report.html").read_text()


def test_each_radius_has_its_limit_and_a_stored_run_is_judged_again(capsys):
    write_module(DIRECT)
    narrow, wide = (
        zo.attack(logits, PIXELS, LABELS, **how).robust_accuracy
        for levels in (1, 3)
        for how in [
            {"norm": "linf", "epsilon": levels / 255, "max_queries": 200, "optimizer": ADAM}
            | {"preprocess": lambda batch: batch / np.float32(255)}
        ]
    )
    assert narrow > wide and status("--revision=1", limit=f"{wide},{narrow:%}") == gate.PASSED
    assert [point["robust_accuracy"] for point in results()["summary"]["curve"]] == [narrow, wide]
    assert results()["summary"]["attacker"] == "adam"
    assert status("--revision=1", limit=f"{narrow}") == gate.BELOW
    assert "Failed: within L-infinity 3/255" in capsys.readouterr().out
    write_module(f"{DIRECT}# Changed.")
    with pytest.raises(InputError, match=r"models.*--overwrite"):
        status("--revision=1", limit="0")


def test_what_is_not_shown_never_passes(capsys):
    write_module(DIRECT)
    assert status(limit="0") == gate.PASSED
    assert status(limit="0") == gate.CANNOT_TELL and "--revision" in capsys.readouterr().err
    assert status("--max_queries=10", limit="0", overwrite=True) == gate.CANNOT_TELL
    assert "inconclusive" in capsys.readouterr().out.splitlines()[-1]

    config = options.with_numbers(parse(*FLAGS))
    limits, summary = gate.read_limits("50%", config), results()["summary"]
    summary["curve"][1]["robust_accuracy_range"] = [0, 0.4]
    assert gate.judge(summary, limits, config, False)[0] == gate.BELOW
    of_release_2 = {"success": 0, "failure": 10, "robust_accuracy": 1.0}
    assert gate.judge(of_release_2, limits, config, False)[0] == gate.CANNOT_TELL


@pytest.mark.parametrize(
    ("code", "flag", "limit", "message"),
    [
        (DIRECT, "--model=py:own.py", "0", "Write py:package.module:name"),
        (DIRECT, "--model=py:lost.own:predict", "0", "no module lost.own"),
        (DIRECT, "--model=py:own:guess", "0", "own has no guess"),
        ("import lost", "--seed=0", "0", r"ModuleNotFoundError at .*own.py:1 .*'lost'"),
        ("raise SystemExit(0)", "--seed=0", "0", "Importing own ended in SystemExit"),
        ("def predict(x): raise SystemExit(0)", "--seed=0", "0", "ended in SystemExit"),
        ("def predict(): ...", "--seed=0", "0", "no model that takes a batch"),
        ("class predict: ...", "--seed=0", "0", "no model that takes a batch"),
        (DIRECT, "--seed=0", "60", "such as 0.6 or 60%"),
        (DIRECT, "--seed=0", "nan", "such as 0.6 or 60%"),
        (DIRECT, "--seed=0", "0,0,0", "one for each"),
        (DIRECT, "--epsilon=1/255,1/255", "0", "only once"),
    ],
)
def test_bad_input_is_an_error_and_no_verdict(code, flag, limit, message):
    write_module(code)
    with pytest.raises(InputError, match=message):
        status(flag, limit=limit)


def test_a_module_gets_its_channels_first_and_is_known_by_its_weights():
    pytest.importorskip("torch")
    write_module("import torch\npredict = torch.nn.Conv2d(3, 3, 5)")
    model = load_model("py:own:predict")
    batch = inputs_for(*FLAGS).preprocess(PIXELS)
    np.testing.assert_allclose(batch, IMAGES.transpose(0, 3, 1, 2))
    before = Identity.of("py:own:predict", model)
    assert before.is_known and before == Identity.of("py:own:predict", model)
    sys.modules["own"].predict.bias.data[0] += 1e-3
    assert before != Identity.of("py:own:predict", model)


def test_a_function_gets_a_table_whose_run_knows_its_optimizers_file():
    write_module(
        "import numpy\npredict = lambda t: numpy.where(t.job + t.job == 'aa', 'yes', 'no')"
    )
    Path("rows.csv").write_text("age,job,label\n30,a,yes\n45,b,no\n52,a,no\n")
    Path("weights").write_text("one")
    flags = ["--model=py:own:predict", "--images=", "--table=rows.csv", "--optimizer=weights"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zo, "pretrained", lambda _: None)
        main(parse(*flags, "--max_queries=1"), "out")
        summary = results()["summary"]
        assert (summary["attacked"], summary["misclassified"]) == (2, 1)
        Path("weights").write_text("two")
        with pytest.raises(InputError, match=r"optimizer.*--overwrite"):
            main(parse(*flags, "--max_queries=1"), "out")
