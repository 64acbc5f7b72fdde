"""A CPU kernel that filters each slice in the Fourier domain, by Stockham's transform.

A vector holds SQUARE neighbouring lines, so no butterfly shuffles. Two slices go as the real and the imaginary part of
one, which a real and even gain keeps apart. A strip holds, point by point, a vector of each part.

It is kept for its speed, since every step of the start and of a preconditioned solve calls it. On one core with AVX2,
`scipy.fft` on cache-sized blocks took 1.45 times as long for slices of 128 x 128 and 256 x 256. For slices of 120, 182
and 512 a side the two were within about a tenth of each other.
"""

from functools import cache, partial
from typing import Any

import numpy as np
from scipy import fft

from gmp_model.operators._cpu.lanes import SQUARE, copy_transposed, load, store
from gmp_model.operators._cpu.native import compiled, in_threads, share_out
from gmp_model.operators._cpu.tiles import aligned_zeros, inlined

_POINT = 2 * SQUARE
# A stage costs its radix times the length, so a larger prime is better left to SciPy.
_RADICES = (4, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)
# So are this many slices, for which laying out the gains would take longer than the transforms.
_FEW_SLICES = 4


def add_power(result: np.ndarray, volume: np.ndarray) -> None:
    """At each frequency of a real transform, the squares summed over the slices."""
    result[:] = sum(np.abs(fft.rfft2(plane)) ** 2 for plane in volume)


def filter_planes(result: np.ndarray, volume: np.ndarray, half: np.ndarray) -> None:
    """`half` holds the gains at the frequencies of a real transform."""
    nz, ny, nx = volume.shape
    if nz <= _FEW_SLICES or not (_suits(ny) and _suits(nx)):
        in_threads(partial(_filter_singly, result, volume, half), share_out(nz, volume.size))
        return
    gains = _whole_plane(half, nx)
    plans = _plan(ny, volume.dtype.name), _plan(nx, volume.dtype.name)

    def work(share: tuple[int, int]) -> None:
        scratch = aligned_zeros(_POINT * (2 * max(ny, nx) + -(-ny // SQUARE) * nx), volume.dtype)
        filter_pairs(result, volume, gains, scratch, *plans, *share)

    in_threads(work, share_out(-(-nz // 2), volume.size))


def _suits(size: int) -> bool:
    return size >= SQUARE and np.prod(_plan(size)[0]) == size


def _filter_singly(result: np.ndarray, volume: np.ndarray, half: np.ndarray, share: tuple[int, int]) -> None:
    for z in range(*share):
        result[z] = fft.irfft2(fft.rfft2(volume[z]) * half, volume.shape[1:], overwrite_x=True)


def _whole_plane(half: np.ndarray, nx: int) -> np.ndarray:
    """As (x, y), made even where a real transform would do so, and with the inverse transform's scale."""
    gains = np.empty((nx, len(half)), half.dtype)
    own = np.divide(half.T, gains.size, out=gains[: half.shape[1]])
    mirrored = np.roll(own[:, ::-1], 1, axis=1)
    gains[len(own) :] = mirrored[(nx - 1) // 2 : 0 : -1]
    for x in (0,) if nx % 2 else (0, nx // 2):
        gains[x] = (own[x] + mirrored[x]) / 2
    return gains


@cache
def _plan(size: int, dtype: str = "float32") -> tuple[np.ndarray, np.ndarray]:
    """The radix of each stage, and the roots of unity."""
    radices, rest = [], size
    for radix in _RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    angles = -2 * np.pi * np.arange(size) / size
    return np.array(radices), np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)


@inlined
def _get(scratch: np.ndarray, at: int) -> tuple[Any, Any]:
    return load(scratch, at, SQUARE), load(scratch, at + SQUARE, SQUARE)


@inlined
def _put(scratch: np.ndarray, at: int, real: Any, imaginary: Any) -> None:
    store(scratch, at, real)
    store(scratch, at + SQUARE, imaginary)


@inlined
def _turned(real: Any, imaginary: Any, roots: np.ndarray, power: int) -> tuple[Any, Any]:
    cos, sin = roots[np.uintp(power), 0], roots[np.uintp(power), 1]
    return real * cos - imaginary * sin, real * sin + imaginary * cos


@compiled(_nrt=False)
def _transform(scratch: np.ndarray, source: int, spare: int, radices: np.ndarray, roots: np.ndarray) -> int:
    """Of the strip at `source`. Returns where the result is: there, or at `spare`."""
    size, stride = len(roots), 1
    for radix in radices:
        gap, step = size // radix * _POINT, stride * _POINT
        for group in range(size // radix // stride):
            power = group * stride
            for within in range(0, step, _POINT):
                at, to = source + group * step + within, spare + group * radix * step + within
                if radix == 4:
                    (a, ai), (b, bi) = _get(scratch, at), _get(scratch, at + gap)
                    (c, ci), (d, di) = _get(scratch, at + 2 * gap), _get(scratch, at + 3 * gap)
                    a, ai, c, ci, b, bi, d, di = a + c, ai + ci, a - c, ai - ci, b + d, bi + di, b - d, bi - di
                    _put(scratch, to, a + b, ai + bi)
                    _put(scratch, to + step, *_turned(c + di, ci - d, roots, power))
                    _put(scratch, to + 2 * step, *_turned(a - b, ai - bi, roots, 2 * power))
                    _put(scratch, to + 3 * step, *_turned(c - di, ci + d, roots, 3 * power))
                    continue
                for output in range(radix):
                    (a, ai), turn = _get(scratch, at), 0
                    for other in range(1, radix):
                        turn += output * gap // _POINT
                        turn -= size * (turn >= size)
                        b, bi = _get(scratch, at + other * gap)
                        b, bi = _turned(b, bi, roots, turn)
                        a, ai = a + b, ai + bi
                    _put(scratch, to + output * step, *_turned(a, ai, roots, output * power))
        source, spare, stride = spare, source, stride * radix
    return source


@compiled
def filter_pairs(
    result: np.ndarray, volume: np.ndarray, gains: np.ndarray, scratch: np.ndarray,
    along_y: tuple[np.ndarray, np.ndarray], along_x: tuple[np.ndarray, np.ndarray], start: int, stop: int,
) -> None:  # fmt: skip
    """The inverse transform is the forward one with the two parts swapped. A last strip overlaps the one before it."""
    nz, ny, nx = volume.shape
    own, spare, plane = np.intp(0), max(ny, nx) * _POINT, 2 * max(ny, nx) * _POINT
    for pair in range(start, stop):
        first, second = 2 * pair * ny * nx, min(2 * pair + 1, nz - 1) * ny * nx
        for left in range(0, nx, SQUARE):
            x = min(left, nx - SQUARE)
            for y in range(ny):
                at = y * nx + x
                _put(scratch, y * _POINT, load(volume, first + at, SQUARE), load(volume, second + at, SQUARE))
            found = _transform(scratch, own, spare, *along_y)
            for top in range(0, ny, SQUARE):
                in_plane, in_strip = plane + (top // SQUARE * nx + x) * _POINT, min(top, ny - SQUARE) * _POINT
                for part in range(0, _POINT, SQUARE):
                    copy_transposed(scratch, in_plane + part, _POINT, scratch, found + in_strip + part, _POINT)
        for top in range(0, ny, SQUARE):
            strip = plane + top // SQUARE * nx * _POINT
            found = _transform(scratch, strip, own, *along_x)
            for x in range(nx):
                real, imaginary = _get(scratch, found + x * _POINT)
                gain = load(gains, x * ny + min(top, ny - SQUARE), SQUARE)
                _put(scratch, found + x * _POINT, imaginary * gain, real * gain)
            # As many stages again bring it back to where it began.
            _transform(scratch, found, strip + own - found, *along_x)
        for left in range(0, nx, SQUARE):
            x = min(left, nx - SQUARE)
            for top in range(0, ny, SQUARE):
                in_plane, in_strip = plane + (top // SQUARE * nx + x) * _POINT, min(top, ny - SQUARE) * _POINT
                for part in range(0, _POINT, SQUARE):
                    copy_transposed(scratch, in_strip + part, _POINT, scratch, in_plane + part, _POINT)
            found = _transform(scratch, own, spare, *along_y)
            for y in range(ny):
                imaginary, real = _get(scratch, found + y * _POINT)
                store(result, second + y * nx + x, imaginary)
                store(result, first + y * nx + x, real)
