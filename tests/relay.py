"""A TCP relay on loopback that can behave as a host that lost power and came back."""

import contextlib
import select
import socket
import struct
import threading


class Relay:
    def __init__(self, target):
        host, port = target.removeprefix("tcp://").split(":")
        self._target = (host, int(port))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self.accepting = True
        self._partners = {}
        self._lock = threading.Lock()
        self._running = True
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        for end in (self._listener, *self._partners):
            end.close()

    def lose_power(self):
        """Open connections say nothing, and are reset when they are next written to."""
        with self._lock:
            self._partners = dict.fromkeys(self._partners)

    def _serve(self):
        while self._running:
            for end in select.select([self._listener, *self._partners], [], [], 0.01)[0]:
                with self._lock:
                    if end is self._listener:
                        self._accept()
                    elif end in self._partners:
                        self._pass_on(end)

    def _accept(self):
        near = self._listener.accept()[0]
        with contextlib.suppress(OSError):
            if self.accepting:
                far = socket.create_connection(self._target)
                self._partners |= {near: far, far: near}
                return
        near.close()

    def _pass_on(self, end):
        partner = self._partners[end]
        with contextlib.suppress(OSError):
            if partner and (data := end.recv(1 << 16)):
                partner.sendall(data)
                return
        end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        for one in filter(None, (end, partner)):
            del self._partners[one]
            one.close()
