"""Calling a function of NumPy arrays from jitted code, through XLA's foreign function interface.

JAX's own callbacks would do, but a program that holds one cannot be kept in the compilation cache on disk.
The structures below copy the leading fields of those in XLA's header c_api.h, so they may be used only where
`unknown_version` finds nothing. `trust` sees to that.
"""

import atexit
import contextlib
import ctypes
import math
import operator
import re
import threading
from collections.abc import Callable, Generator
from ctypes import POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from pathlib import Path
from typing import Any

import jax
import numpy as np

_DTYPES: dict[int, np.dtype] = {4: np.dtype(np.int32), 11: np.dtype(np.float32), 12: np.dtype(np.float64)}
_METADATA_REQUEST, _INTERNAL_ERROR = 1, 13
# The version of the interface that is copied here. By XLA's rules, a later minor version only appends fields.
_MAJOR, _MINOR = 0, 1


def _structure(*, extensible: bool = True, **fields: Any) -> Any:
    head = {"struct_size": c_size_t} | ({"extension": c_void_p} if extensible else {})
    return type("Structure", (Structure,), {"_fields_": list((head | fields).items())})


_Version = _structure(major=c_int, minor=c_int)
_Metadata = _structure(extensible=False, version=_Version, traits=c_uint32)
_Extension = _structure(extensible=False, kind=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Error = _structure(message=c_char_p, code=c_int)
_Api = _structure(version=_Version, internal=c_void_p, error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error)))
_Buffer = _structure(dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64))
_Buffers = _structure(size=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer)))
_Call = _structure(api=POINTER(_Api), context=c_void_p, stage=c_int, arguments=_Buffers, results=_Buffers)

_handlers: dict[str, Any] = {}
_api: list[Any] = []


def unknown_version() -> str | None:
    """Why the installed XLA's structures may differ from ours, or None. A wrong guess would crash, not raise."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        header = ""
    major, minor = (re.search(rf"#define\s+XLA_FFI_API_{part}\s+(\d+)", header) for part in ("MAJOR", "MINOR"))
    if major is None or minor is None:
        return "jaxlib does not state the version of its foreign function interface"
    if int(major[1]) != _MAJOR or int(minor[1]) < _MINOR:
        return f"version {major[1]}.{minor[1]} of XLA's foreign function interface is not known"
    return None


def call(function: Callable[..., None], shape: tuple[int, ...], *arguments: Any) -> jax.Array:
    """What `function(result, *arguments)` fills in: an array of this shape, and of the first argument's dtype."""
    result = jax.ShapeDtypeStruct(shape, arguments[0].dtype)
    return jax.ffi.ffi_call(_registered(function), result, vmap_method="sequential")(*arguments)


def _registered(function: Callable[..., None]) -> str:
    name = f"{function.__module__}.{function.__name__}"
    if not _handlers:
        atexit.register(_finish_pending_calls)
    if name not in _handlers:
        _handlers[name] = ctypes.CFUNCTYPE(c_void_p, POINTER(_Call))(_Handler(function))
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_handlers[name]), platform="cpu")
    return name


class _Handler(threading.local):
    """What XLA calls. Each thread has its own generator, which a call resumes inside a `try` block.

    A pending Ctrl-C is raised as soon as Python code runs. At the start of an ordinary function nothing could catch
    it, so ctypes would drop it and XLA would go on with a result that was never written.
    """

    __call__ = property(operator.attrgetter("_send"))

    def __init__(self, function: Callable[..., None]) -> None:
        server = _serve(function)
        next(server)
        self._send = server.send


def _serve(function: Callable[..., None]) -> Generator[int | None, Any, None]:
    failure = None
    while True:
        try:
            frame, failure = (yield failure).contents, None
            if not _api:
                _api.append(_Api.from_address(ctypes.addressof(frame.api.contents)))
            extension = _Extension.from_address(frame.extension) if frame.extension else None
            if extension is not None and extension.kind == _METADATA_REQUEST:
                metadata = extension.metadata.contents
                metadata.version.major, metadata.version.minor, metadata.traits = _MAJOR, _MINOR, 0
            else:
                function(*_arrays(frame.results), *_arrays(frame.arguments))
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            failure = _api[0].error(_Error(ctypes.sizeof(_Error), None, repr(error).encode(), _INTERNAL_ERROR))


def _arrays(buffers: Any) -> list[np.ndarray]:
    arrays = []
    for item in buffers.items[: buffers.size]:
        buffer = item.contents
        shape, dtype = buffer.dims[: buffer.rank], _DTYPES[buffer.dtype]
        memory = (ctypes.c_byte * (math.prod(shape) * dtype.itemsize)).from_address(buffer.data)
        arrays.append(np.ndarray(shape, dtype, memoryview(memory)))
    return arrays


def _finish_pending_calls() -> None:
    """JAX runs ahead of Python, and a call into an interpreter that has gone would crash."""
    for array in jax.live_arrays():
        with contextlib.suppress(RuntimeError):
            array.block_until_ready()
