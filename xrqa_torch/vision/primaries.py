"""Colour primaries, and the matrices between them."""

import numpy as np

Chromaticity = tuple[float, float]
Primaries = tuple[Chromaticity, Chromaticity, Chromaticity, Chromaticity]
"""CIE x and y of red, green, blue and white."""

D65 = (0.3127, 0.3290)
PRIMARIES: dict[str, Primaries] = {
    "bt709": ((0.64, 0.33), (0.30, 0.60), (0.15, 0.06), D65),
    "p3": ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060), D65),
    "bt2020": ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046), D65),
}
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])


def rgb_to_xyz(primaries: Primaries) -> np.ndarray:
    """[3, 3], with Y = 1 for white."""
    *colours, white = (np.array([x, y, 1 - x - y]) for x, y in primaries)
    columns = np.stack(colours, axis=1)
    return columns * np.linalg.solve(columns, white / white[1])


def conversion(source: Primaries, target: Primaries) -> np.ndarray:
    """[3, 3] between linear RGB values. White stays white, by Bradford's adaptation."""
    ours, theirs = rgb_to_xyz(source), rgb_to_xyz(target)
    gains = (_BRADFORD @ theirs.sum(1)) / (_BRADFORD @ ours.sum(1))
    return np.linalg.solve(_BRADFORD @ theirs, gains[:, None] * (_BRADFORD @ ours))
