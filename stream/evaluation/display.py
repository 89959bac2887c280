"""Agreement as text and as a Bland-Altman plot."""

from pathlib import Path

import numpy as np

from replay.errors import InputError
from stream.core.events import RESPIRATORY_KINDS
from stream.core.text_table import figure, table
from stream.evaluation.agreement import HEADLINE, ODI3_FIT, Figures

CLOSING = (
    "Learned models count only on people outside their training set. An unknown epoch counts as normal.\n"
    "Training nights are known by name only: a renamed copy, or one under a new subject, passes for unseen.\n"
    "The polygraphy and QRS rules were tuned on some public nights: docs/accuracy.md names them."
)


def as_text(figures: Figures) -> str:
    parts = []
    for name, found in figures["collections"].items():
        parts += _collection(name, found)
        if other := figures["clinic_left_out"]["collections"].get(name):
            if (other["index"], other["epochs"]) == (found["index"], found["epochs"]):
                parts.append("No model has seen this collection, so these also hold for a clinic left out.")
            else:
                parts += [f"### {name}, with its clinic left out", *_agreement(other)]
    parts += _interval("all collections", figures)
    if figures["clinic_left_out"]["interval"] != figures["interval"]:
        parts += _interval("with each clinic left out", figures["clinic_left_out"])
    return "\n\n".join([*parts, CLOSING])


def _interval(title: str, figures: Figures) -> list[str]:
    found = figures["interval"] | {"end, moderate or severe": figures["interval_from_moderate"]}
    rows = [
        (when, row["nights"], f"{row['covered']:.1%}", figure(row["mean_width"]))
        for when, row in found.items()
        if row
    ]
    header = ("at", "nights", "covered", "mean width")
    return [f"## The 90% interval, {title}", table(header, rows)] if rows else []


def _collection(name: str, found: Figures) -> list[str]:
    nights = found["nights"]
    parts = [f"## {name}: {len(nights)} night{'s' * (len(nights) > 1)}"]
    parts += [f"No AHI is given: the reference is a stand-in, {text}." for text in found["stand_ins"]]
    if any(night["source_ahi"] not in (None, night["reference"]) for night in nights):
        parts.append("The reference is converted from events per hour of sleep to per hour of recording.")
    if found["simulated"]:
        parts.append(f"{found['simulated']} of these are simulated: figures on them are not accuracy.")
    if found["imitated_pulse"]:
        parts.append(f"The pulse of {found['imitated_pulse']} of these is imitated from their beats.")
    if any(night["reference"] is not None or night["trained_on_by"] for night in nights):
        parts.append(_nights(nights))
    if seen := sum(bool(night["trained_on_by"]) for night in nights):
        parts.append(
            f"{seen} of these were in a model's training set, and are left out of that model's figures. "
            "Scoring them takes the fold weights, which the repository has and an installed package has not."
        )
    return parts + _agreement(found)


def _agreement(found: Figures) -> list[str]:
    parts = []
    shares = ("scored", "accuracy", "kappa", "sensitivity", "specificity")
    if rows := [
        (
            method,
            row["nights"],
            f"{row['epochs']} x {row['epoch_s']} s",
            *(figure(row[key], 3) for key in shares),
        )
        for method, row in found["epochs"].items()
    ]:
        parts.append(table(("method", "nights", "epochs", *shares), rows))
    if found["index"]:
        parts += _index_tables(found["index"])
    if rows := [
        (
            group,
            row["nights"],
            row["beats"],
            *(figure(row[key], 4) for key in ("sensitivity", "precision", "f1")),
        )
        for group, row in found["beats"].items()
    ]:
        parts.append(table(("QRS", "records", "beats", "sensitivity", "precision", "F1"), rows))
    if row := found["interval"]:
        parts.append(
            f"The 90% interval holds the reference on {row['covered']:.0%} of {row['nights']} nights."
        )
    return parts


def _index_tables(index: Figures) -> list[str]:
    errors = [
        (
            method,
            row["nights"],
            *(figure(row[key]) for key in ("mean_error", "bias", "limits")),
            *(figure(row[key], 3) for key in ("icc", "severity_kappa", "covered")),
        )
        for method, row in index.items()
    ]
    screening = [
        (method, *(figure(share, 2) for shares in row["thresholds"].values() for share in shares.values()))
        for method, row in index.items()
    ]
    limits = next(iter(index.values()))["thresholds"]
    return [
        table(
            ("index", "nights", "mean error", "bias", "1.96 SD", "ICC", "severity kappa", "covered"), errors
        ),
        table(("index", *(f"{word} at {limit}" for limit in limits for word in limits[limit])), screening),
    ]


def _nights(nights: list[Figures]) -> str:
    methods = sorted({name for night in nights for name in night["estimates"]} - {HEADLINE, ODI3_FIT})
    kinds = [kind for kind in RESPIRATORY_KINDS if any(night["counts"][kind] is not None for night in nights)]
    rows = []
    for night in nights:
        reference, ahi = night["reference"], night["estimates"][HEADLINE]
        rows.append(
            (
                night["night"],
                figure(reference),
                figure(ahi),
                None if ahi is None or reference is None else f"{ahi - reference:+.1f}",
                None if night["ahi_low"] is None else f"{night['ahi_low']:.1f}-{night['ahi_high']:.1f}",
                *(figure(night["estimates"].get(method)) for method in methods),
                *(night["counts"][kind] for kind in kinds),
                ", ".join(night["trained_on_by"]) or "no",
            )
        )
    header = ("night", "reference", "AHI", "error", "interval", *methods, *(f"{kind}s" for kind in kinds))
    return table((*header, "in training set"), rows)


def draw_bland_altman(figures: Figures, path: Path) -> None:
    """One panel for each method on each collection that has five nights with a reference."""
    from matplotlib.figure import Figure

    panels = [
        (f"{name}: {method}", row)
        for name, found in figures["collections"].items()
        for method, row in found["index"].items()
        if row["nights"] >= 5 and method not in (HEADLINE, ODI3_FIT)
    ]
    if not panels:
        raise InputError(
            "a Bland-Altman plot needs five nights with a reference index. Drop --plot, or add nights."
        )
    columns = min(len(panels), 4)
    rows = -(-len(panels) // columns)
    sheet = Figure(figsize=(3.2 * columns, 2.7 * rows + 0.4), layout="constrained")
    grid = sheet.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (title, row) in zip(grid, panels, strict=False):
        reference, estimate = np.transpose(row["pairs"])
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.axhline(row["bias"], color="tab:red", linewidth=1)
        for side in (-1, 1):
            axes.axhline(row["bias"] + side * row["limits"], color="tab:red", linewidth=0.8, linestyle="--")
        axes.scatter((reference + estimate) / 2, estimate - reference, s=14, alpha=0.8)
        axes.set_title(f"{title}\nbias {row['bias']:+.1f}, limits ±{row['limits']:.1f}", fontsize=10)
        axes.tick_params(labelbottom=True)
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    sheet.supxlabel("Mean of estimate and reference (events/h)")
    sheet.supylabel("Estimate minus reference (events/h)")
    try:
        sheet.savefig(path, dpi=90)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot write {path}: {error}. Give --plot a writable .png, .svg or .pdf."
        ) from error
