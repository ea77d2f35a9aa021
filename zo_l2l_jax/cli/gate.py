"""`--fail_under`: whether a finished run shows that the robust accuracy reaches a limit."""

import fractions
from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict

from zo_l2l_jax.cli.options import norm_in_words, size_in_words, typed_radii
from zo_l2l_jax.core.errors import InputError

PASSED, BELOW, CANNOT_TELL = 0, 2, 3  # Exit statuses. An error has 1.


def read_limits(text: str, config: ConfigDict) -> dict[float, float]:
    """The least robust accuracy within each radius."""
    radii, limits = typed_radii(config), [_read_share(part) for part in text.split(",")]
    if not radii:
        raise InputError("--fail_under limits the robust accuracy. Set --norm and --epsilon.")
    if len(limits) not in (1, len(radii)):
        raise InputError(
            f"--fail_under has {len(limits)} limits, but --epsilon has {len(radii)}. Give one "
            "limit for all radii, or one for each."
        )
    return dict(zip(radii, limits * (len(radii) // len(limits)), strict=True))


def judge(
    summary: dict[str, Any], limits: dict[float, float], config: ConfigDict, may_be_stale: bool
) -> tuple[int, str]:
    """The exit status and its reason, from the `summary` in the `results.json` of any release.

    The verdicts `may_be_stale` if some were stored for a model that may have changed since.
    """
    if may_be_stale:
        return CANNOT_TELL, (
            "Cannot tell: nothing shows that the stored verdicts are those of today's model. Pass "
            "--overwrite, and name its version with --revision."
        )
    points = summary.get("curve", [])
    if below := [p for p in points if p["robust_accuracy_range"][1] < limits[p["epsilon"]]]:
        return BELOW, "\n".join(_compare(point, limits, config) for point in below)
    if doubt := next(_doubts(summary), None):
        return CANNOT_TELL, f"Cannot tell: {doubt}"
    return PASSED, "\n".join(_compare(point, limits, config) for point in points)


def _doubts(summary: dict[str, Any]) -> Iterator[str]:
    # Release 0.2.0 and those before it counted an inconclusive search as withstood.
    if "curve" not in summary or summary["from_other_releases"]:
        yield "some verdicts are those of another release. Pass --overwrite."
    if not summary["attacked"]:
        yield "no input was attacked. Check --target and the labels."
    if any(point["robust_accuracy"] is None for point in summary["curve"]):
        yield "some inputs are inconclusive. The report says why."


def _compare(point: dict[str, Any], limits: dict[float, float], config: ConfigDict) -> str:
    (low, high), radius = point["robust_accuracy_range"], point["epsilon"]
    return (
        f"{'Failed' if high < limits[radius] else 'Passed'}: within {norm_in_words(config.norm)} "
        f"{size_in_words(radius, config)} the robust accuracy is {'at most ' * (low < high)}"
        f"{100 * high:.4g}%, and the limit is {100 * limits[radius]:.4g}%."
    )


def _read_share(text: str) -> float:
    number = text.strip().removesuffix("%")
    try:
        share = fractions.Fraction(number) / (1 if number == text.strip() else 100)
        if 0 <= share <= 1:
            return float(share)
    except (ValueError, ZeroDivisionError):
        pass
    raise InputError(f"--fail_under is '{text}'. Give a share from 0 to 1, such as 0.6 or 60%.")
