"""Numba kernels for a CPU, and the means to call them from JAX. Nothing outside needs to know how they work.

There are six families of projectors, as the fastest layout of a vector depends on the scan. `threaded` chooses:

- `slice_kernels`: up to four slices, with vectors along a row of voxels.
- `near_kernels`: the same where voxels are about as large as pixels, so that a vector gathers from registers.
- `stack_kernels`: more slices in a parallel or fan beam, with vectors along z.
- `cone_kernels`: any cone, with vectors along z that are resampled to the detector's rows.
- `upright_kernels`: the same for an untilted cone whose voxels are about as large as pixels.
- `pose_kernels`: views in any pose, with vectors across the views. A helix needs only the two for cones.

They share the geometry of `..footprints` or `..trapezoids`, the tables and gathers of `tiles`, and the vectors of
`lanes`. What each family has of its own is the order of its loops and its innermost loop.
"""
