"""Exact line integrals of discs, independent of the projectors. Lengths are in pixels at the axis."""

import numpy as np

# x, y, radius, added attenuation
THREE_MATERIALS = [(1, -2, 17, 0.03), (6, 3, 5, 0.04), (-7, -5, 4, -0.03), (-4, 8, 3, 0.04)]


def scaled(discs, factor):
    return [(x * factor, y * factor, radius * factor, value / factor) for x, y, radius, value in discs]


def sinogram(discs, angles_deg, num_columns, center=None, source_origin=np.inf):
    """Each pixel averages four rays. With `source_origin`, a fan beam whose detector is at the axis."""
    center = (num_columns - 1) / 2 if center is None else center
    offsets = (np.arange(4 * num_columns) + 0.5) / 4 - 0.5 - center
    fan = np.arctan(offsets / source_origin)
    normal = np.deg2rad(angles_deg)[:, None] - fan
    total = 0
    for x, y, radius, value in discs:
        miss = offsets * np.cos(fan) - x * np.cos(normal) - y * np.sin(normal)
        total = total + 2 * value * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    return total.reshape(len(angles_deg), num_columns, 4).mean(axis=2)


def image(discs, size):
    """The attenuation at each voxel's centre."""
    x = np.arange(size) - (size - 1) / 2
    return sum(value * (np.hypot(x - at_x, -x[:, None] - at_y) < r) for at_x, at_y, r, value in discs)
