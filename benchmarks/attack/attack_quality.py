"""The learned attacker beside its peers, in one run, with queries counted at the model.

python -m benchmarks.attack_quality --study=mnist [--data_dir=MNIST]

It prints a table and what the learning adds, and writes each image's distortion to --workdir.
Without --photos_dir, the study "imagenet" takes three of scikit-image's photographs.
"""

import functools
import itertools
import json
import resource
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import app, flags

import zo_l2l_jax as zo
from benchmarks.attack import attack_peers as peers
from benchmarks.attack import attack_problems
from benchmarks.attack.attack_metrics import distortion_ratio, success_rate
from benchmarks.attack.attack_problems import Problems
from benchmarks.attack.attack_white_box import fast_minimum_norm
from zo_l2l_jax.core.files import local_path, write_atomically
from zo_l2l_jax.runtime import plot_style as style
from zo_l2l_jax.runtime.program import one_line_errors

FORMAT_VERSION = 1
_EARLY = 525
_HUB_VICTIM = "timm/resnet18.a1_in1k"
_WHITE_BOX = "white-box FMN"


class Contest(NamedTuple):
    """One norm's comparison.

    Attributes:
      norm: the distortion.
      radius: a success has at most this distortion. Only Square Attack is told it.
      num_images: how many of the study's images take part.
      budget: the queries for each image.
      attacks: the rows of the table.
      cma: CMA-ES's initial sigma, and the weight of the distortion in its loss.
    """

    norm: str
    radius: float
    num_images: int
    budget: int
    attacks: tuple[str, ...]
    cma: tuple[float, float] = (0.0, 0.0)


_PAIR = ("learned", "hand-set")
_CORE = ("Square", "hand-set", "learned")
_ALL = (_WHITE_BOX, "diagonal CMA-ES", *_CORE, "learned, uint8")
STUDIES = {
    "mnist": (
        Contest("l1", 15.0, 100, 4200, (_WHITE_BOX, *_CORE)),
        Contest("l2", 2.0, 30, 4200, (_WHITE_BOX, *_CORE)),
    ),
    "reference": (
        Contest("l1", 15.0, 100, 4200, _ALL, cma=(0.1, 0.2)),
        Contest("l2", 2.0, 30, 4200, _ALL[:-1], cma=(0.03, 3.0)),
    ),
    "cifar10": (
        Contest("l1", 3.0, 50, 4200, (_WHITE_BOX, *_CORE)),
        Contest("l1", 6.0, 50, 4200, (_WHITE_BOX, *_CORE)),
        Contest("l2", 0.3, 50, 4200, (_WHITE_BOX, *_CORE)),
    ),
    "imagenet": (
        Contest("l1", 255.0, 3, 525, ("Square", "learned")),
        Contest("l2", 5.0, 3, 525, ("Square", "learned")),
    ),
}

_STUDY = flags.DEFINE_enum("study", "reference", list(STUDIES), "The victim and its images.")
_REFERENCE_DIR = flags.DEFINE_string(
    "reference_dir", None, "The folder of mnist_victim.safetensors and mnist_split.json."
)
_WEIGHTS = flags.DEFINE_string("weights", "attack", "The learned attacker, by name or path.")
_NUM_IMAGES = flags.DEFINE_integer("num_images", None, "Replaces the study's own.", lower_bound=1)
_BUDGET = flags.DEFINE_integer("budget", None, "Replaces the study's own.", lower_bound=_EARLY)
_SEED = flags.DEFINE_integer("seed", 0, "Of every attack.")


class Row(NamedTuple):
    """One attack's outcome; `least` is images x budget, the least distortion so far."""

    name: str
    least: np.ndarray
    queries: float
    seconds: float


def run_attack(name: str, contest: Contest, problems: Problems, weights: str, seed: int) -> Row:
    """Runs one attack on the contest's images."""
    started = time.process_time()
    images, labels = problems.images[: contest.num_images], problems.labels[: contest.num_images]
    meter = peers.Meter(problems.predict, images, labels, contest.norm, contest.budget)
    if name == _WHITE_BOX:
        attack = jax.jit(functools.partial(fast_minimum_norm, norm=contest.norm))
        pairs = zip(images, labels, strict=True)
        meter.found[:, 0] = [attack(problems.victim, *pair) for pair in pairs]
    else:
        _black_box(name, contest, weights)(meter, seed)
    least = np.minimum.accumulate(meter.found, axis=1)
    return Row(name, least, meter.counts.mean(), time.process_time() - started)


def _black_box(name: str, contest: Contest, weights: str) -> Callable[[peers.Meter, int], None]:
    if name == "Square":
        return functools.partial(peers.square, radius=contest.radius)
    if name == "diagonal CMA-ES":
        return functools.partial(peers.diagonal_cma, sigma=contest.cma[0], weight=contest.cma[1])
    optimizer = zo.pretrained(weights, learned=name != "hand-set")
    return functools.partial(peers.ours, optimizer=optimizer, eight_bit="uint8" in name)


def _summary(row: Row, contest: Contest) -> dict[str, str]:
    rates = success_rate(row.least, contest.radius)
    return {
        "attack": row.name,
        "goal": f"{contest.norm.upper()} <= {contest.radius:g}",
        "images": f"{len(row.least)}",
        f"success by {_EARLY}": f"{rates[_EARLY - 1]:.0%}",
        "success": f"{rates[-1]:.0%}",
        f"median by {_EARLY}": f"{np.median(row.least[:, _EARLY - 1]):.3g}",
        "median": f"{np.median(row.least[:, -1]):.3g}",
        "any distortion": f"{np.isfinite(row.least[:, -1]).mean():.0%}",
        "mean queries": f"{row.queries:.0f}",
        "CPU seconds": f"{row.seconds:.0f}",
        "peak GB so far": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f}",
    }


def _print_what_learning_adds(tables: dict[Contest, list[Row]]) -> None:
    by_norm = {contest.norm: {row.name: row.least for row in tables[contest]} for contest in tables}
    for norm, least in by_norm.items():
        if "hand-set" not in least:
            continue
        for queries in sorted({_EARLY, least["learned"].shape[1]}):
            ratio, count = distortion_ratio(*(least[name][:, queries - 1] for name in _PAIR))
            print(f"{norm.upper()} by {queries}, learned / hand-set: {ratio:.2f} ({count} images)")


def _plot(tables: dict[Contest, list[Row]]) -> bytes:
    figure, axes = style.new_figure(1, len(tables), sharey=True)
    for panel, (contest, rows) in zip(axes[0], tables.items(), strict=True):
        for row in rows:
            rates = 100 * success_rate(row.least, contest.radius)
            color = f"C{_ALL.index(row.name)}"
            dashes = "--" if row.name == _WHITE_BOX else "-"
            panel.plot(np.arange(1, len(rates) + 1), rates, dashes, color=color, label=row.name)
        title = f"{contest.norm.upper()} \u2264 {contest.radius:g}, {len(rows[0].least)} images"
        panel.set(title=title, xlabel="Queries", xscale="log", xlim=(20, contest.budget))
    axes[0, 0].set(ylabel="Success (%)", ylim=(-2, 102))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return style.to_png(figure)


def _load_problems(study: str) -> Problems:
    options = flags.FLAGS
    if study == "imagenet" and not options.photos_dir:
        return attack_problems.sample_photographs(_HUB_VICTIM)
    if study != "reference":
        victim = _HUB_VICTIM if study == "imagenet" else study
        return attack_problems.load(victim, options.split, options.data_dir, options.photos_dir)
    if not _REFERENCE_DIR.value:
        raise app.UsageError(
            "The reference study needs --reference_dir. Give it, or --study=mnist."
        )
    return attack_problems.reference_set(options.data_dir, _REFERENCE_DIR.value)


@one_line_errors()
def main(_: list[str]) -> None:
    study, folder = _STUDY.value, local_path(flags.FLAGS.workdir)
    problems = _load_problems(study)
    folder.mkdir(parents=True, exist_ok=True)
    flagged = {"num_images": _NUM_IMAGES.value, "budget": _BUDGET.value}
    changes: dict[str, Any] = {field: value for field, value in flagged.items() if value}
    tables: dict[Contest, list[Row]] = {each._replace(**changes): [] for each in STUDIES[study]}
    records: list[dict[str, Any]] = []
    finished: dict[tuple[str, Contest], Row] = {}
    for name, contest in itertools.product(_ALL, tables):
        if name not in contest.attacks:
            continue
        # Only Square Attack depends on the radius, so the others' runs serve every radius.
        key = name, contest if name == "Square" else contest._replace(radius=0.0)
        if key not in finished:
            finished[key] = run_attack(name, contest, problems, _WEIGHTS.value, _SEED.value)
        row = finished[key]
        tables[contest].append(row)
        summary = _summary(row, contest)
        if not records:
            print(*summary, sep=" | ")
        print(*summary.values(), sep=" | ", flush=True)
        ends = row.least[:, [_EARLY - 1, -1]]
        per_image = np.where(np.isfinite(ends), ends, np.array(None)).tolist()
        records.append({**summary, "budget": contest.budget, "early and last least": per_image})
        run = {"seed": _SEED.value, "split": flags.FLAGS.split}
        results = {"format_version": FORMAT_VERSION, **run, "rows": records}
        write_atomically(folder / f"{study}.json", json.dumps(results, indent=1).encode())
    _print_what_learning_adds(tables)
    write_atomically(folder / f"{study}.png", _plot(tables))


if __name__ == "__main__":
    attack_problems.define_flags("runs/attack-quality")
    app.run(main)
