"""Devices, hosts and signals, with real processes."""

import signal
import socket

import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from zo_l2l_jax.pretrained.format import load_weights

from .processes import TINY, finish_all, results, start

# Neither 7 data sets nor a batch of 3 divides among 4 devices.
EVALUATION = [
    *TINY,
    "--config.optimizers=zo_lstm",
    "--config.num_datasets=7",
    "--config.num_trials=61",
]
TRAINING = [
    *TINY,
    "--config.train.num_problems=5",
    "--config.train.batch_size=3",
    "--config.train.unroll=20",
    "--config.train.update_rnn.num_episodes=30",
    "--config.train.query_rnn.num_episodes=0",
    "--config.train.update_rnn.learning_rate=1e-4",
    "--config.validation.num_problems=3",
]


def losses(workdir):
    return np.load(workdir / "losses.npz")["zo_lstm"]


def weights(workdir):
    return ravel_pytree(load_weights(workdir / "weights.safetensors").params)[0]


PROGRAMS = {
    "figure": (EVALUATION, losses, "chunks/*.npz"),
    "train": (TRAINING, weights, "checkpoints/update/1"),
}


@pytest.fixture(scope="module", params=PROGRAMS)
def unbroken(request, tmp_path_factory):
    """A program, and what it gives on one device when left alone."""
    flags, outcome, _ = PROGRAMS[request.param]
    workdir = tmp_path_factory.mktemp(request.param)
    start(request.param, workdir, *flags).finish()
    return request.param, outcome(workdir)


def test_signals_lose_nothing(unbroken, tmp_path):
    program, expected = unbroken
    flags, outcome, progress = PROGRAMS[program]
    process = start(program, tmp_path, *flags)
    process.wait_until(lambda: any(tmp_path.glob(progress)))
    process.send_signal(signal.SIGKILL)
    process.finish(-signal.SIGKILL)

    saved = set(tmp_path.glob(progress))
    for event_file in tmp_path.glob("tensorboard/*/*"):
        event_file.unlink()
    process = start(program, tmp_path, *flags)
    # Each is a sign that the second process is inside its loop.
    if program == "train":
        process.wait_until(lambda: any(tmp_path.glob("tensorboard/*/*")))
    else:
        process.wait_until(lambda: set(tmp_path.glob(progress)) != saved)
    process.send_signal(signal.SIGTERM)
    assert "Stopped" in process.finish(143)
    assert len(list(tmp_path.glob(progress.replace("/1", "/*")))) > len(saved)
    assert not (tmp_path / "results.json").exists()

    start(program, tmp_path, *flags).finish()
    np.testing.assert_array_equal(outcome(tmp_path), expected)


def test_two_hosts_of_two_devices_match_one_device(unbroken, tmp_path):
    program, expected = unbroken
    flags, outcome, _ = PROGRAMS[program]
    with socket.create_server(("127.0.0.1", 0)) as free:
        coordinator = f"--coordinator=127.0.0.1:{free.getsockname()[1]}"
    flags = [*flags, coordinator, "--num_processes=2", "--config.chunk_size=2"]
    processes = [
        start(program, tmp_path, *flags, f"--process_id={i}", num_devices=2) for i in (0, 1)
    ]
    outputs = finish_all(processes)
    assert ["Wrote" in output for output in outputs] == [True, False]
    assert len(results(tmp_path)["devices"]) == 4
    np.testing.assert_allclose(
        outcome(tmp_path), expected, atol=2e-3 if program == "figure" else 1e-5
    )


def start_two_hosts(workdir, *flags_of_each):
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags = [*EVALUATION, f"--coordinator=127.0.0.1:{free.getsockname()[1]}"]
    return [
        start("figure", workdir, *flags, "--num_processes=2", f"--process_id={i}", *own)
        for i, own in enumerate(flags_of_each)
    ]


@pytest.mark.parametrize("refusing", [0, 1])
def test_one_hosts_refusal_ends_both_with_a_line(tmp_path, refusing):
    if refusing == 0:
        (tmp_path / "results.json").write_text("{}")
    processes = start_two_hosts(tmp_path, [], ["--config.weights.zo_lstm=absent"] * refusing)
    outputs = finish_all(processes, 1)
    assert ["another run's results", "'absent' is neither"][refusing] in outputs[refusing]
    assert f"error: Process {refusing} ended the run" in outputs[1 - refusing]
    assert "Traceback" not in "".join(outputs)


def test_an_early_sigterm_to_one_host_stops_both(tmp_path):
    processes = start_two_hosts(tmp_path, [], [])
    try:
        processes[0].wait_until((tmp_path / "run.json").exists)  # The data is not loaded yet.
    finally:
        processes[0].send_signal(signal.SIGTERM)
    assert all("Stopped" in output for output in finish_all(processes, 143))
    assert not (tmp_path / "results.json").exists()
