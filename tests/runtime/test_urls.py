"""A URL is refused wherever a file would be written, and never becomes a local folder."""

from pathlib import Path

import pytest
from ml_collections import ConfigDict

import zo_l2l_jax as zo
from tests.release.commands import run_groups
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.workdir import Workdir


@pytest.mark.parametrize("url", ["gs://b/run", "s3://b", "file:///run", "zip::s3://b", "gs://"])
def test_a_url_is_refused(tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(zo.InputError, match="mounted"):
        Workdir(Path(url), "attack", ConfigDict())
    with pytest.raises(zo.InputError, match="mounted"):
        zo.save_state(f"{url}/state", {"x": 1.0})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", ["runs/12:30", "12:30/run", "C:/runs", "/mnt/gs:/run", "."])
def test_other_colons_are_allowed(path):
    assert local_path(path) == Path(path)


def test_the_programs_refuse_a_url_with_one_line(tmp_path):
    commands = [["experiments.figure", "--config=binary"], ["benchmarks.attack_quality"]]
    groups = [[[*command, "--workdir=gs://bucket/run"]] for command in commands]
    for [outcome] in run_groups(groups, tmp_path):
        assert outcome.code == 1
        assert outcome.output.startswith("error: gs://bucket/run is a URL")
    assert not list(tmp_path.iterdir())
