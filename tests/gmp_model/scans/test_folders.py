"""Folders of images in any format, with whatever else lies in them."""

import re
import shlex

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from gmp_model import InputError, ResultWarning
from gmp_model.scans import read_scan

DEEP = np.random.default_rng(0).integers(300, 60_000, (30, 6, 9), dtype=np.uint16)
SHALLOW = (DEEP >> 8).astype(np.uint8)
VIEWS, FLATS, DARKS = slice(20), slice(20, 25), slice(25, 30)


def pillow(mode=None, **options):
    return lambda path, image: Image.fromarray(image).convert(mode).save(path, **options)


def save(path, image):
    path.parent.mkdir(exist_ok=True)
    (tifffile.imwrite if path.suffix == ".tif" else pillow())(path, image)


def with_reversed_palette(path, image):
    picture = Image.fromarray(255 - image).convert("P")
    picture.putpalette([255 - level for level in range(256) for _ in "RGB"])
    picture.save(path)


def as_deep_rgb(path, image):
    path.write_bytes(imagecodecs.png_encode(np.stack([image] * 3, axis=-1)))


def write(folder, name, images, saving=save):
    for at, image in enumerate(images):
        saving(folder / name.format(at), image)


def read(folder, **options):
    return read_scan(folder, angle_range=(0, 171), **options)


@pytest.mark.parametrize(
    ("suffix", "images", "saving"),
    [
        *((suffix, SHALLOW, save) for suffix in ("png", "PNG", "bmp", "pgm", "jp2")),
        *((suffix, DEEP, save) for suffix in ("png", "pgm", "jp2")),
        *(("png", SHALLOW, pillow(mode)) for mode in ("RGB", "RGBA", "LA")),
        *((suffix, SHALLOW, with_reversed_palette) for suffix in ("png", "bmp")),
        ("bmp", SHALLOW, pillow("RGB")),
        ("webp", SHALLOW, pillow(lossless=True)),
        ("png", DEEP, as_deep_rgb),
    ],
)
@pytest.mark.filterwarnings("error::gmp_model.ResultWarning")
def test_pictures_are_read_to_the_bit_with_their_flats_and_darks(tmp_path, suffix, images, saving):
    for name, part in {"view": VIEWS, "flat": FLATS, "dark": DARKS}.items():
        write(tmp_path, f"{name}{{}}.{suffix}", images[part], saving)
    scan = read(tmp_path, rows="1:4")
    for found, part in [(scan.readings, VIEWS), (scan.flats, FLATS), (scan.darks, DARKS)]:
        np.testing.assert_array_equal(found, images[part, 1:4])
    assert not scan.notes
    np.testing.assert_array_equal(read(tmp_path / f"view3.{suffix}").readings, images[3][:, None])


@pytest.mark.parametrize(
    ("suffix", "saving"),
    [
        ("jpg", pillow("RGB", quality=98)),
        ("jp2", pillow(irreversible=True)),
        ("tif", lambda path, image: tifffile.imwrite(path, image, compression="jpeg")),
    ],
)
def test_lossy_compression_draws_a_warning(tmp_path, suffix, saving):
    write(tmp_path, f"v{{}}.{suffix}", SHALLOW[VIEWS], saving)
    with pytest.warns(ResultWarning, match="lossy"):
        scan = read(tmp_path)
    np.testing.assert_allclose(np.asarray(scan.readings, float), SHALLOW[VIEWS], atol=12)


def test_coloured_and_cut_pictures_are_refused_by_name(tmp_path):
    write(tmp_path, "v{}.png", SHALLOW[VIEWS])
    save(tmp_path / "v7.png", np.moveaxis(SHALLOW[:3], 0, -1))
    with pytest.raises(InputError, match=r"v7\.png is a colour image"):
        np.asarray(read(tmp_path).readings)
    (tmp_path / "v7.png").write_bytes((tmp_path / "v6.png").read_bytes()[:70])
    with pytest.raises(InputError, match=r"v7\.png: it is truncated"):
        np.asarray(read(tmp_path).readings)


@pytest.mark.parametrize(
    ("views", "strays"),
    [
        ("part_{:03}.tif", ["part_180deg.tif", "part_360deg.tif"]),
        ("part_{:03}.tif", ["align.tif", "part_000 (copy).tif", "white_balance.jpg", "part.inspect.png"]),
        ("part_{:03}.tif", ["part_180.tif", "part_360.tif"]),
        ("part_{:04}.tif", ["part_0.tif", "part_10.tif"]),
        ("part_{:03}.tif", [f"part_rec{at:03}.bmp" for at in range(100)]),
        ("part_{:03}.png", [f"part_{at:03}.jpg" for at in range(20)]),
        ("part_{:03}.png", ["overview.tif"]),
        ("run_2_{}.tif", [f"run_{run}_{at}.tif" for run in (1, 3) for at in range(5)]),
        ("white_oak_{}.tif", ["preview.tif"]),
        ("projections/p{}.tif", ["photo.jpg", "overview.tif", "projections/last.tif"]),
        ("views/p{}.png", ["photo.jpg"]),
    ],
)
def test_strays_are_left_out_and_named(tmp_path, views, strays):
    write(tmp_path, views, SHALLOW[VIEWS])
    for name in strays:
        save(tmp_path / name, SHALLOW[-1])
    scan = read(tmp_path)
    np.testing.assert_array_equal(scan.readings, SHALLOW[VIEWS])
    np.testing.assert_allclose(scan.angles_deg, 9 * np.arange(20))
    assert scan.flats is None and scan.darks is None
    assert re.match(r"Left out .*" + re.match(r"[a-z_]+", strays[0])[0], scan.notes[0])


@pytest.mark.parametrize("name", ["s_{0}_{1:02}.tif", "t_10_{0}_{2}.tif"])
def test_a_series_whose_other_numbers_change_stays_whole(tmp_path, name):
    for at, image in enumerate(DEEP[VIEWS]):
        save(tmp_path / name.format(at // (18 if name[0] == "s" else 10), at, at % 10), image)
    np.testing.assert_array_equal(read(tmp_path).readings, DEEP[VIEWS])


def test_short_series_can_be_given_as_flats_and_darks_as_the_note_says(tmp_path):
    for name, part in {"wood": VIEWS, "a [1]": FLATS, "b": DARKS}.items():
        write(tmp_path, name + "_{}.tif", DEEP[part])
    (note,) = read(tmp_path).notes
    assert "b_*.tif (5 files)" in note
    (pattern,) = shlex.split(note.partition("such as ")[2][:-1])
    scan = read(tmp_path, flats=pattern, darks=tmp_path / "b*")
    for found, part in [(scan.readings, VIEWS), (scan.flats, FLATS), (scan.darks, DARKS)]:
        np.testing.assert_array_equal(found, DEEP[part])


@pytest.mark.parametrize("place", ["", "raw/"])
@pytest.mark.parametrize("name", ["tomo", "Bob's [2] part"])
def test_the_pattern_that_an_error_suggests_gives_the_longest_series_alone(tmp_path, place, name):
    write(tmp_path, place + name + "_{}.tif", DEEP[VIEWS])
    write(tmp_path, place + name + "_{}deg.tif", DEEP[20:])
    write(tmp_path, place + "a_{}.tif", DEEP[20:])
    write(tmp_path, "flat_{}.tif", DEEP[FLATS])
    with pytest.raises(InputError, match="several series") as refusal:
        read(tmp_path)
    (pattern,) = shlex.split(str(refusal.value).partition("--dataset ")[2][:-1])
    scan = read(tmp_path, dataset=pattern)
    np.testing.assert_array_equal(scan.readings, DEEP[VIEWS])
    np.testing.assert_array_equal(scan.flats, DEEP[FLATS])


def test_a_wider_pattern_joins_series_and_says_so(tmp_path):
    write(tmp_path, "a{}.tif", DEEP[:18])
    write(tmp_path, "b{}.tif", DEEP[18:20])
    scan = read(tmp_path, dataset="*.tif")
    np.testing.assert_array_equal(scan.readings, DEEP[VIEWS])
    assert "all are taken" in scan.notes[0]
    with pytest.raises(InputError, match=r"Try --dataset 'a\*.tif'"):
        read(tmp_path, dataset="c*")
