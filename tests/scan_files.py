"""One small scan, written in every format."""

import struct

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


def txrm(path, images, angles, streams=()):
    """A Zeiss file. `streams` are further ones by name, as bytes or as numbers to store in single precision."""
    own = {f"ImageData{at // 100 + 1}/Image{at + 1}": image.astype("<u2").tobytes() for at, image in enumerate(images)}
    sizes = {"NoOfImages": len(images), "ImageHeight": images.shape[1], "ImageWidth": images.shape[2], "DataType": 5}
    own |= {f"ImageInfo/{name}": struct.pack("<I", size) for name, size in sizes.items()}
    for name, value in ({"ImageInfo/Angles": angles} | dict(streams)).items():
        own[name] = value if isinstance(value, bytes) else np.asarray(value, "<f4").tobytes()
    path.write_bytes(_compound_file(own))
    return path


def _compound_file(streams):
    """Microsoft's container, of up to 7 MB, which olefile reads but does not make."""
    end, free = -2, -1
    sectors, table, small, small_table = bytearray(), [], bytearray(), []

    def store(data, space=sectors, chain=table, size=512):
        first, count = len(chain), -(-len(data) // size)
        space += bytes(data).ljust(count * size, b"\0")
        chain += [*range(first + 1, first + count), end][:count]
        return first if count else end

    def words(values, length):
        return np.array([*values, *[free] * (-len(values) % length)], "<i4").tobytes()

    entries = {"": {"kind": 5}}
    for name, data in streams.items():
        parts = name.split("/")
        for depth in range(1, len(parts) + 1):
            if (own := "/".join(parts[:depth])) not in entries:
                parent = entries["/".join(parts[: depth - 1])]
                entries[own], parent["child"] = {"kind": 1, "next": parent.get("child", free)}, len(entries)
        first = store(data) if len(data) >= 4096 else store(data, small, small_table, 64)
        entries[name] |= {"kind": 2, "first": first, "size": len(data)}
    entries[""] |= {"first": store(small), "size": len(small)}
    listing = b""
    for name, entry in entries.items():
        title = (name.rpartition("/")[2] or "Root Entry").encode("utf-16-le")
        links = free, entry.get("next", free), entry.get("child", free)
        place = entry.get("first", 0), entry.get("size", 0)
        listing += struct.pack("<64sHBB3i36xiQ", title, len(title) + 2, entry["kind"], 1, *links, *place)
    directory, small_start = store(listing), store(words(small_table, 128))
    own_sectors = range(len(table), len(table) + len(table) // 127 + 1)
    counts = len(own_sectors), directory, 0, 4096, small_start, -(-len(small_table) // 128), end, 0
    header = struct.pack("<8s16x5H10x8i", bytes.fromhex("d0cf11e0a1b11ae1"), 62, 3, 0xFFFE, 9, 6, *counts)
    return header + words(own_sectors, 109) + sectors + words(table + [-3] * len(own_sectors), 128)
