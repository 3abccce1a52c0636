"""A slow, late and lossy wire between two TUN devices. It needs no netem in the kernel."""

import fcntl
import heapq
import os
import random
import select
import struct
import threading
import time
from collections import Counter
from dataclasses import dataclass

# From linux/if_tun.h.
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
MTU = 1500
# Where an IPv4 header names the protocol that it carries (RFC 791).
PROTOCOL_OFFSET = 9
# How much later than its neighbours a reordered packet arrives.
REORDER_SECONDS = 0.03


@dataclass(frozen=True)
class Shape:
    """What a link does to packets. The default does nothing."""

    rate: float = 0
    """Bits a second, which both directions share; 0 for no limit."""
    round_trip: float = 0
    """Seconds, half in each direction."""
    loss: float = 0
    """The share of packets that is lost, in each direction."""
    reorder: float = 0
    """The share of packets that is held back."""
    queue: float = 2
    """A packet that would wait more seconds than this for its turn on the wire is dropped."""
    seed: int = 1
    """Decides which packets are lost or held back."""

    @property
    def needs_relay(self) -> bool:
        return bool(self.round_trip or self.loss or self.reorder)


def open_tun(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
    return device


class Relay(threading.Thread):
    """Makes two devices, and once started carries IP packets from each to the other."""

    def __init__(self, near: str, far: str, shape: Shape) -> None:
        super().__init__(daemon=True)
        self.offered = 0
        """The bytes that either end has sent, whether they arrived or not."""
        self.carried: Counter[int] = Counter()
        """The bytes that got their turn on the wire, by IP protocol."""
        self.shape = shape
        """This may be replaced at any time."""
        self.cut = False
        """While this is set, nothing gets through."""
        self.in_flight: list[tuple[float, int, int, bytes]] = []
        """A heap of arrival time, order of sending, device and packet."""
        a, b = open_tun(near), open_tun(far)
        self._other = {a: b, b: a}
        self._random = random.Random(shape.seed)
        self._busy_until = 0.0
        self._closing = False

    def run(self) -> None:
        while not self._closing:
            while self.in_flight and self.in_flight[0][0] <= time.monotonic():
                _, _, device, packet = heapq.heappop(self.in_flight)
                os.write(device, packet)
            wait = self.in_flight[0][0] - time.monotonic() if self.in_flight else 1
            for device in select.select(list(self._other), [], [], max(wait, 0))[0]:
                self._carry(os.read(device, MTU), self._other[device])

    def _carry(self, packet: bytes, device: int) -> None:
        shape, now = self.shape, time.monotonic()
        self.offered += len(packet)
        if self.cut or self._busy_until - now > shape.queue:
            return
        self.carried[packet[PROTOCOL_OFFSET]] += len(packet)
        sending = 8 * len(packet) / shape.rate if shape.rate else 0
        self._busy_until = max(self._busy_until, now) + sending
        if self._random.random() < shape.loss:
            return
        late = REORDER_SECONDS if self._random.random() < shape.reorder else 0
        arrival = self._busy_until + shape.round_trip / 2 + late
        heapq.heappush(self.in_flight, (arrival, self.offered, device, packet))

    def close(self) -> None:
        self._closing = True
        if self.is_alive():
            self.join()
        for device in self._other:
            os.close(device)
