"""The two ends of the demo's traffic. Each runs in a network namespace of its own, and ends with its input.

Rates count whole Ethernet frames, as the gateway does.
"""

import os
import random
import socket
import sys
import time
from select import select

ROBOT, FLOODER, SERVER = "192.0.2.2", "192.0.2.3", "198.51.100.2"
STREAM_PORT, FLOOD_PORT = 5004, 5005
SAMPLE_S = 0.25

_PAYLOAD = bytes(1400)
_FRAME_MBIT = (len(_PAYLOAD) + 42) * 8 / 1e6
_TICK_S = 0.002
# A sender that was held up for longer does not make up for it.
_CATCH_UP_S = 0.1
_LIFE_S = 120


def send() -> None:
    """Each line of input has two rates in Mbit/s: the stream's and the flood's."""
    rates, owed, sockets = [0.0, 0.0], [0.0, 0.0], list[socket.socket]()
    began = last = time.monotonic()
    while last < began + _LIFE_S:
        if select([0], [], [], _TICK_S)[0]:
            if not (words := os.read(0, 4096).split()):
                return
            rates = [float(each) for each in words[-2:]]
            sockets = sockets or [_bound(ROBOT, 0), _bound(FLOODER, 0)]
        now, due = time.monotonic(), []
        for index, rate in enumerate(rates):
            count, owed[index] = divmod(owed[index] + rate * min(now - last, _CATCH_UP_S) / _FRAME_MBIT, 1)
            due += [index] * int(count)
        last = now
        random.shuffle(due)  # Or the first would always get the free places in a full queue.
        for index in due:
            sockets[index].sendto(_PAYLOAD, (SERVER, (STREAM_PORT, FLOOD_PORT)[index]))


def receive() -> None:
    """From the first line of input on, prints the clock and the megabits so far of the stream and of the flood."""
    if not os.read(0, 4096):
        return
    totals = {_bound(SERVER, port): 0.0 for port in (STREAM_PORT, FLOOD_PORT)}
    began = due = time.monotonic()
    while due < began + _LIFE_S:
        ready = select([sys.stdin, *totals], [], [], max(due - time.monotonic(), 0))[0]
        if sys.stdin in ready:
            return
        for each in totals.keys() & ready:
            each.recv(len(_PAYLOAD))
            totals[each] += _FRAME_MBIT
        if not ready and (now := time.monotonic()) >= due:
            print(now, *totals.values(), flush=True)
            due = now + SAMPLE_S


def _bound(address: str, port: int) -> socket.socket:
    bound = socket.socket(type=socket.SOCK_DGRAM)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
    bound.bind((address, port))
    return bound


if __name__ == "__main__":
    print(flush=True)  # The namespace exists.
    {"send": send, "receive": receive}[sys.argv[1]]()
