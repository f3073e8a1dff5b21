"""A link on loopback that is slow, and can be unplugged."""

import select
import socket
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress


class Cable:
    """Its `port` leads to `to`. Traffic is held up unless `plugged` is set."""

    def __init__(self, to, round_trip=0.0):
        self._to, self._delay = ("127.0.0.1", to), round_trip / 2
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.round_trips = 0
        self.plugged, self._done = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._carry)

    def __enter__(self):
        self.plugged.set()
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._done.set()
        self.plugged.set()
        self._thread.join()

    def _carry(self):
        ends, nears, asked, on_the_way = {}, set(), set(), deque()
        with self._listener as listener, ExitStack() as opened:
            while self.plugged.wait() and not self._done.is_set():
                for end in select.select([listener, *ends], [], [], 0.02)[0]:
                    if end is listener:
                        near = opened.enter_context(listener.accept()[0])
                        with suppress(OSError):
                            far = opened.enter_context(socket.create_connection(self._to))
                            ends |= {near: far, far: near}
                            nears.add(near)
                        continue
                    data, other = _read(end), ends[end]
                    on_the_way.append((time.monotonic() + self._delay, other, data))
                    if not data:
                        del ends[end]
                    elif end in nears:
                        asked.add(other)
                    elif end in asked:
                        asked.remove(end)
                        self.round_trips += 1
                while on_the_way and on_the_way[0][0] <= time.monotonic():
                    _, end, data = on_the_way.popleft()
                    with suppress(OSError):
                        end.sendall(data) if data else end.shutdown(socket.SHUT_WR)


def _read(end):
    with suppress(OSError):
        return end.recv(1 << 16)
    return b""


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
