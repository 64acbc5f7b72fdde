"""ASTRA's vectors for the tests of `VectorBeam`."""

import numpy as np


def helix(num_views, turns, rise, radius, pixel=(2.0, 2.0), wobble=0.0, lean=0.0, beam="cone"):
    """The detector is as far from the axis as the source. `pixel` is its signed height and width.

    In each view, the grid and the detector's window are shifted by about `wobble`. The rays `lean` by so many radians.
    """
    share = (np.arange(num_views)[:, None] + 0.5) / num_views - 0.5
    cos, sin, z = np.cos(2 * np.pi * turns * share + 0.2), np.sin(2 * np.pi * turns * share + 0.2), np.array([0, 0, 1])
    across, level = np.hstack([cos, sin, 0 * cos]), np.hstack([-sin, cos, 0 * cos])
    ahead, up = np.cos(lean) * level + np.sin(lean) * z, np.cos(lean) * z - np.sin(lean) * level
    shifts = wobble * np.random.default_rng(0).uniform(-1, 1, (num_views, 5))
    centre = rise * share * z + shifts[:, :3]
    middle = centre + radius * ahead + shifts[:, 3:4] * across + shifts[:, 4:] * up
    return np.hstack([centre - radius * ahead if beam == "cone" else ahead, middle, pixel[1] * across, pixel[0] * up])
