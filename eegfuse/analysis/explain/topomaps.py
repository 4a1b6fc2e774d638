"""Drawing values by electrode on the scalp, with MNE."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from eegfuse.analysis.drawing import WIDTH, canvas, rendered, short

_FEWEST_FOR_A_HEAD = 5
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_HEAD_RADIUS = 0.095  # metres


def draw_maps(
    values: Float[np.ndarray, "rows columns channels"],
    rows: Sequence[str],
    columns: Sequence[str],
    channels: Sequence[str],
    conditions: str,
    formats: Sequence[str],
) -> dict[str, bytes]:
    """A head for each row and column, on one colour scale. Without known positions, a grid instead."""
    places = scalp_places(channels)
    limit = float(np.abs(values).max()) or 1.0
    points = np.array(list(places.values())).reshape(-1, 2)
    on_heads = len(points) >= _FEWEST_FOR_A_HEAD and np.ptp(points, axis=0).min() > 0.02
    if on_heads and (left_out := [name for name in channels if name not in places]):
        conditions += f" Not drawn, for want of a position: {', '.join(left_out)}."
    height = 0.4 + 1.12 * len(rows) if on_heads else 1.4 + 0.16 * len(channels)
    with canvas(WIDTH, height) as figure:
        if on_heads:
            known = [channels.index(name) for name in places]
            image = _heads(figure, values[..., known], rows, columns, points, limit)
        else:
            image = _grids(figure, values, rows, columns, channels, limit)
        figure.colorbar(image, ax=figure.axes, shrink=0.8, label="correlation")
        return rendered(figure, conditions, formats)


def scalp_places(channels: Sequence[str]) -> dict[str, np.ndarray]:
    """Positions seen from above, nose up, with the rim of the head through Fpz and T7."""
    from mne.channels import get_builtin_montages, make_standard_montage

    name = next(name for name in ("spherical_1005", "standard_1005") if name in get_builtin_montages())
    known = make_standard_montage(name).get_positions()["ch_pos"]
    centre = np.mean([known[rim] for rim in ("Fpz", "Oz", "T7", "T8")], axis=0)
    places = {}
    for channel in channels:
        position = _OLD_NAMES.get(channel, channel)
        if position in known and (position == channel or position not in channels):
            x, y, z = known[position] - centre
            radius = _HEAD_RADIUS * np.arctan2(np.hypot(x, y), z) / (np.pi / 2)
            places[channel] = radius * np.array([np.cos(np.arctan2(y, x)), np.sin(np.arctan2(y, x))])
    return places


def _heads(
    figure: Any,
    values: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    points: np.ndarray,
    limit: float,
) -> Any:
    from mne.viz import plot_topomap

    # A cap that covers part of the head says nothing about the rest.
    reach = "head" if np.ptp(points, axis=0).min() > 1.7 * _HEAD_RADIUS else "local"
    for (row, column), axes in np.ndenumerate(figure.subplots(len(rows), len(columns), squeeze=False)):
        image, _ = plot_topomap(
            values[row, column], points, axes=axes, cmap="RdBu_r", vlim=(-limit, limit), contours=0,
            sphere=_HEAD_RADIUS, extrapolate=reach, res=48, sensors=False, show=False,
        )  # fmt: skip
        axes.plot(*points.T, ".", color="black", markersize=1, clip_on=False)
        axes.set_title("" if row else columns[column])
        axes.set_ylabel("" if column else textwrap.fill(short(rows[row], 28), 14))
    return image


def _grids(
    figure: Any,
    values: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    channels: Sequence[str],
    limit: float,
) -> Any:
    panels = figure.subplots(1, len(rows), sharey=True, squeeze=False)[0]
    for axes, title, own in zip(panels, rows, values, strict=True):
        image = axes.imshow(own.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        axes.set_title(textwrap.fill(short(title, 28), 14))
        axes.set_xticks(range(len(columns)), columns, rotation=90)
        axes.set_yticks(range(len(channels)), list(map(short, channels)))
    return image
