"""Inside a fresh network namespace: bring loopback up, and run two workers on it."""

import fcntl
import socket
import struct
import subprocess
import sys
from pathlib import Path

SET_FLAGS, UP = 0x8914, 0x1

assert [name for _, name in socket.if_nameindex()].count("lo") == 1
with socket.socket() as handle:
    fcntl.ioctl(handle, SET_FLAGS, struct.pack("16sH22x", b"lo", UP))
worker = Path(__file__).with_name("slab_worker.py")
workers = [subprocess.Popen([sys.executable, worker, sys.argv[1], str(process), "2"]) for process in range(2)]
try:
    sys.exit(max(abs(worker.wait(timeout=800)) for worker in workers))
finally:
    for worker in workers:
        worker.kill()
