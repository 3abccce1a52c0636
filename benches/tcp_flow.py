"""A TCP upload that fills a link. As a program, this is either of its ends."""

import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from network import Link
from processes import background

PORT = 5001
CHUNK = 1 << 16


@contextmanager
def tcp_upload(work: Path, link: Link, congestion_control: str) -> Iterator[None]:
    """Send to the far end for as long as the block runs."""
    end, log = (sys.executable, __file__, link.address), work / "tcp.log"
    with background(*link.far, *end, log=log):
        link.wait_for_port(PORT)
        with background(*end, congestion_control, log=log) as sender:
            yield
            if sender.poll() is not None:
                raise RuntimeError(f"the upload with {congestion_control} ended early")


def receive(address: str) -> None:
    connection, _ = socket.create_server((address, PORT)).accept()
    while connection.recv(CHUNK):
        pass


def send(address: str, congestion_control: str) -> None:
    connection = socket.socket()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion_control.encode())
    connection.connect((address, PORT))
    while True:
        connection.sendall(bytes(CHUNK))


if __name__ == "__main__":
    if len(sys.argv) == 2:
        receive(sys.argv[1])
    else:
        send(sys.argv[1], sys.argv[2])
