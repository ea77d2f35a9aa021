import gzip
import hashlib
import http.server
import io
import os
import socket
import struct
import subprocess
import sys
import tarfile
import threading
from importlib.util import find_spec

import numpy as np
import pytest

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import cifar, download, embedded, load_dataset, mnist

DIGITS = np.arange(3 * 28 * 28).reshape(3, 28, 28).astype(np.uint8)
IDX_FILES = {
    "t10k-images-idx3-ubyte": struct.pack(">4I", 0x803, 3, 28, 28) + DIGITS.tobytes(),
    "t10k-labels-idx1-ubyte": struct.pack(">2I", 0x801, 3) + bytes([7, 2, 1]),
}
CIFAR_RECORD = bytes([4]) + bytes([10] * 1024 + [20] * 1024 + [30] * 1024)


def write_idx(folder, suffix):
    for name, content in IDX_FILES.items():
        (folder / f"{name}{suffix}").write_bytes(gzip.compress(content) if suffix else content)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A web server on loopback, its folder, and an empty cache."""
    folder = tmp_path / "served"
    folder.mkdir()
    monkeypatch.setenv("ZO_L2L_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def handler(*arguments):
        return http.server.SimpleHTTPRequestHandler(*arguments, directory=folder)

    with http.server.HTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}/", folder
        httpd.shutdown()


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_idx_folder_and_its_truncation(tmp_path, suffix):
    write_idx(tmp_path, suffix)
    dataset = load_dataset("mnist", "test", folder=tmp_path)
    np.testing.assert_array_equal(dataset.images[..., 0], DIGITS)
    assert dataset.labels.tolist() == [7, 2, 1]

    path = tmp_path / f"t10k-images-idx3-ubyte{suffix}"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated"):
        load_dataset("mnist", "test", folder=tmp_path)


def test_cifar_folder_and_its_truncation(tmp_path):
    (tmp_path / "test_batch.bin").write_bytes(2 * CIFAR_RECORD)
    dataset = load_dataset("cifar10", "test", folder=tmp_path)
    assert dataset.images.shape == (2, 32, 32, 3)
    assert dataset.images[1, 5, 6].tolist() == [10, 20, 30]
    (tmp_path / "test_batch.bin").write_bytes(CIFAR_RECORD[:-1])
    with pytest.raises(InputError, match="truncated"):
        load_dataset("cifar10", "test", folder=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folder": "no/such/folder"}, "has no t10k-images"),
        ({"source": "embedded", "folder": "."}, "takes no folder"),
        ({"source": "folder"}, "needs a folder"),
        ({"source": "web"}, "Unknown data source"),
    ],
)
def test_no_source_stands_in_for_another(arguments, message):
    with pytest.raises(InputError, match=message):
        load_dataset("mnist", "test", **arguments)


def test_mnist_download_is_checked_and_cached(server, monkeypatch):
    url, folder = server
    write_idx(folder, ".gz")
    monkeypatch.setattr(mnist, "URL", url)
    with pytest.raises(InputError, match="wrong checksum"):
        load_dataset("mnist", "test", source="download")
    monkeypatch.setattr(mnist, "SHA256", {path.stem: sha256(path) for path in folder.iterdir()})
    load_dataset("mnist", "test", source="download")
    for path in folder.iterdir():
        path.unlink()
    assert load_dataset("mnist", "test", source="download").labels.tolist() == [7, 2, 1]


def test_cifar_download_is_unpacked(server, monkeypatch):
    url, folder = server
    with tarfile.open(folder / "cifar.tar.gz", "w:gz") as archive:
        member = tarfile.TarInfo("cifar-10-batches-bin/test_batch.bin")
        member.size = len(CIFAR_RECORD)
        archive.addfile(member, io.BytesIO(CIFAR_RECORD))
    monkeypatch.setattr(cifar, "URL", url + "cifar.tar.gz")
    monkeypatch.setattr(cifar, "SHA256", sha256(folder / "cifar.tar.gz"))
    assert load_dataset("cifar10", "test", source="download").labels.tolist() == [4]


def test_a_silent_server_times_out_with_a_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "_TIMEOUT_SECONDS", 0.1)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/file"
        with pytest.raises(InputError, match="give their folder"):
            download.fetch(url, "0" * 64, tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_embedded_digits_are_found_in_mnists_training_set(shared):
    train = load_dataset("mnist", "train", folder=shared / "data/mnist")
    assert np.bincount(train.labels[embedded.is_embedded(train.images)]).tolist() == [40] * 10


PREPARE_AND_LOAD = """
import sys
import numpy as np, tensorflow_datasets as tfds
from zo_l2l_jax.data import embedded, load_dataset

images, labels = (array[:12] for array in embedded.read())

class FewDigits(tfds.core.GeneratorBasedBuilder):
    VERSION = tfds.core.Version("1.0.0")
    pkg_dir_path = tfds.core.Path(sys.argv[1])

    def _info(self):
        features = {"image": tfds.features.Image(shape=(28, 28, 1)),
                    "label": tfds.features.ClassLabel(num_classes=10)}
        return self.dataset_info_from_configs(
            features=tfds.features.FeaturesDict(features), supervised_keys=("image", "label"))

    def _split_generators(self, manager):
        return {"test": self._generate_examples()}

    def _generate_examples(self):
        for index, (image, label) in enumerate(zip(images, labels)):
            yield index, {"image": image, "label": label}

tfds.core.utils.gcs_utils._is_gcs_disabled = True
loaded = load_dataset("few_digits", "test", source="tfds", folder=sys.argv[1])
pairs = lambda images, labels: sorted(zip(map(np.ndarray.tobytes, images), labels))
print(pairs(loaded.images, loaded.labels) == pairs(images, labels), loaded.source)
"""


@pytest.mark.skipif(not find_spec("tensorflow_datasets"), reason="Needs the tfds extra.")
def test_a_data_set_prepared_with_tfds(tmp_path):
    """In a process of its own, since TensorFlow does not mix well with PyTorch."""
    (tmp_path / "prepare.py").write_text(PREPARE_AND_LOAD)
    command = [sys.executable, tmp_path / "prepare.py", tmp_path]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.stdout.endswith("True tfds:few_digits\n"), result.stderr
    assert list(tmp_path.glob("few_digits/1.0.0/*.tfrecord*"))
