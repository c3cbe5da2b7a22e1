"""The CFIQA and ARIQA databases in their own layout, as manifests with the paper's folds."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat

from xrqa_torch.errors import InputError
from xrqa_torch.files import existing_file
from xrqa_torch.media.tables import Table

_MIXED_IMAGES = 300
_SCENES, _DISTORTIONS, _MIXINGS = 20, 7, 4
# The test scenes of each fold. They are five halvings, not a partition.
_SCENE_FOLDS = (
    range(1, 21, 2),
    range(2, 21, 2),
    (1, 3, 4, 7, 9, 10, 13, 15, 16, 20),
    (2, 3, 4, 6, 8, 9, 11, 12, 15, 18),
    (3, 5, 6, 8, 12, 14, 15, 16, 17, 18),
)


def _labels(root: Path, name: str, count: int) -> list[float]:
    if not (path := root / f"{name}.mat").exists():
        raise InputError(f"{path}: no such file; copy it there from the authors' repository")
    try:
        values = np.asarray(loadmat(existing_file(path))[name], dtype=np.float64).ravel()
    except Exception:  # Each kind of damage has an error type of its own.
        raise InputError(f"{path}: damaged, or holds no variable {name}") from None
    if len(values) != count:
        raise InputError(f"{path}: has {len(values)} ratings, and this database has {count}")
    return values.tolist()


def _table(root: Path, rows: list[dict[str, object]]) -> Table:
    """Its paths are relative to `root`, and its lines are the places in the label files."""
    labels = zip(*(_labels(root, name, len(rows)) for name in ("MOS", "MOSz")), strict=True)
    cells = [list(map(str, [*row.values(), *pair])) for row, pair in zip(rows, labels, strict=True)]
    return Table(root / "MOS.mat", [*rows[0], "mos", "mosz"], cells, list(range(1, len(rows) + 1)))


def _check_fold(fold: int, count: int) -> None:
    if fold not in range(count):
        raise InputError(f"data.fold must be from 0 to {count - 1} for this database, not {fold!r}")


def cfiqa_table(root: Path, fold: int) -> Table:
    _check_fold(fold, 2)
    rows: list[dict[str, object]] = [
        {
            "test": f"M/{number:06d}.png",
            "reference": f"{layer}/{number:06d}.png",
            "saliency": f"{layer}_saliency/{number:06d}.png",
            "content": number,
            "split": "test" if (number - 1) // (_MIXED_IMAGES // 2) == fold else "train",
        }
        for layer in "AB"
        for number in range(1, _MIXED_IMAGES + 1)
    ]
    return _table(root, rows)


def ariqa_table(root: Path, fold: int) -> Table:
    _check_fold(fold, len(_SCENE_FOLDS))
    scenes = [index // _DISTORTIONS % _SCENES + 1 for index in range(_MIXINGS * _SCENES * _DISTORTIONS)]
    rows: list[dict[str, object]] = [
        {
            "test": f"img_Mixed/cropped/{number}.png",
            "reference": f"img_AR/reference/{scene}.png",
            "background": f"img_BG/cropped/{scene}.png",
            "saliency": f"img_AR_sal/{scene}.png",
            "content": scene,
            "split": "test" if scene in _SCENE_FOLDS[fold] else "train",
        }
        for number, scene in enumerate(scenes, start=1)
    ]
    return _table(root, rows)
