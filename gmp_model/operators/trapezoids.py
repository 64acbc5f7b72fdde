"""Where a voxel's shadow falls from any pose: the one definition of that matrix, for JAX and for Numba alike.

Along each axis of the detector, the shadow is a trapezoid: the convolution of a wide box and a narrow one. An entry is
the product of the two, after Long, Fessler and Balter (2010). Units and pixels are as in `footprints`.
"""

from typing import Any

from gmp_model.operators.footprints import maximum, minimum, root

POSE = 16
"""The numbers of a pose, in fours. The first three fours take (x, y, z, 1) to a depth times the row, that depth times
the column, and the depth. The last is (a, b, c, d), where (d x - a, d y - b, d z - c) runs along the voxel's ray, and
its length over the depth cubed is the sum of the voxel's entries."""


def trapezoids(pose: Any, x: Any, y: Any, z: Any, size: Any) -> tuple[Any, Any, Any]:
    """Of a cube of this `size`: the trapezoids along the rows and along the columns, and what multiplies their areas.

    A trapezoid is where it begins, and the widths of its two boxes.
    """
    nearness = 1 / (pose[8] * x + (pose[9] * y + (pose[10] * z + pose[11])))
    down = _trapezoid(pose[:4], pose[8:11], (x, y, z), nearness, size)
    across = _trapezoid(pose[4:8], pose[8:11], (x, y, z), nearness, size)
    a, b, c = pose[15] * x - pose[12], pose[15] * y - pose[13], pose[15] * z - pose[14]
    scale = nearness * size
    return (
        down,
        across,
        root(a * a + b * b + c * c) * scale * scale * scale / (down[1] * down[2] * across[1] * across[2]),
    )


def _trapezoid(axis: Any, ahead: Any, point: Any, nearness: Any, size: Any) -> tuple[Any, Any, Any]:
    middle = (axis[0] * point[0] + (axis[1] * point[1] + (axis[2] * point[2] + axis[3]))) * nearness
    a, b, c = axis[0] - middle * ahead[0], axis[1] - middle * ahead[1], axis[2] - middle * ahead[2]
    wide = maximum(maximum(abs(a), abs(b)), abs(c))
    narrow = root(maximum(a * a + b * b + c * c - wide * wide, wide * wide * 0.0025))
    wide, narrow = wide * (nearness * size), narrow * (nearness * size)
    return middle - (wide + narrow) * 0.5, wide, narrow


def area_below(trapezoid: Any, edge: Any) -> Any:
    """The whole area is the product of the two widths."""
    begin, wide, narrow = trapezoid
    within = minimum(maximum(edge - begin, 0), wide + narrow)
    rising, falling = minimum(within, narrow), maximum(within - wide, 0)
    return (rising - falling) * (rising + falling) * 0.5 + (within - rising) * narrow
