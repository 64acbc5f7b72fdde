"""One small scan, written in every format."""

import h5py
import numpy as np
import scipy.io
import tifffile

READINGS = np.random.default_rng(0).integers(500, 900, (12, 5, 7), np.uint16)
FLATS, DARKS = READINGS[:2] + 1000, READINGS[:3] // 100
ANGLES = np.arange(12) * 15.0


def data_exchange(folder):
    with h5py.File(folder / "s.h5", "w") as file:
        arrays = {"data": READINGS, "data_white": FLATS, "data_dark": DARKS, "theta": np.deg2rad(ANGLES)}
        for name, array in arrays.items():
            file[f"exchange/{name}"] = array
        file["exchange/theta"].attrs["units"] = np.bytes_("rad")
    return folder / "s.h5"


def nxtomo(folder):
    with h5py.File(folder / "s.nxs", "w") as file:
        detector = file.create_group("entry0/instrument/detector")
        detector["data"] = np.concatenate([DARKS, FLATS[:1], READINGS[:6], FLATS[1:], READINGS[6:], DARKS[:1]])
        detector["image_key"] = [2] * 3 + [1] + [0] * 6 + [1] + [0] * 6 + [3]
        detector["x_pixel_size"] = 6.5
        detector["x_pixel_size"].attrs["units"] = "µm"
        file["entry0/sample/rotation_angle"] = [0] * 4 + [*ANGLES[:6], 0, *ANGLES[6:], 0]
        file["entry0/data/image_key"] = h5py.SoftLink("/entry0/instrument/detector/image_key")
    return folder / "s.nxs"


def npz(folder):
    arrays = {"counts": np.asfortranarray(READINGS), "flats": FLATS, "darks": DARKS, "angles_deg": ANGLES}
    np.savez_compressed(folder / "s.npz", **arrays)
    return folder / "s.npz"


def matlab(folder):
    scipy.io.savemat(folder / "s.mat", {"s": {"proj": READINGS, "flat": FLATS, "dark": DARKS, "theta": ANGLES}})
    return folder / "s.mat"


def tiff_folder(folder):
    for name, images in {"tomo": READINGS, "flat": FLATS, "dark": DARKS}.items():
        for number, image in enumerate(images):
            tifffile.imwrite(folder / f"{name}_{number}.tif", image, compression="zlib" if number % 2 else None)
    return folder


def tiff_stack(folder, **options):
    tifffile.imwrite(folder / "s.tif", READINGS, **options)
    return folder / "s.tif"


def compressed_tiff_stack(folder):
    return tiff_stack(folder, compression="zlib")


def imagej_stack(folder):
    return tiff_stack(folder, imagej=True)


def npy(folder):
    np.save(folder / "s.npy", READINGS)
    return folder / "s.npy"


WITH_ANGLES = [data_exchange, nxtomo, npz, matlab]
BARE = [tiff_stack, compressed_tiff_stack, imagej_stack, npy]
