"""Inside a fresh network namespace: bring loopback up, and run a command. Of several copies, each gets its number."""

import fcntl
import socket
import struct
import subprocess
import sys

SET_FLAGS, UP = 0x8914, 0x1

assert [name for _, name in socket.if_nameindex()].count("lo") == 1
with socket.socket() as handle:
    fcntl.ioctl(handle, SET_FLAGS, struct.pack("16sH22x", b"lo", UP))
copies, command = int(sys.argv[1]), sys.argv[2:]
workers = [subprocess.Popen([*command, *[str(number)] * (copies > 1)]) for number in range(copies)]
try:
    sys.exit(max(abs(worker.wait(timeout=800)) for worker in workers))
finally:
    for worker in workers:
        worker.kill()
