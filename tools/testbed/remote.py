"""The virtual hardware in real time, for nodes that are processes of their own.

Entangled qubits need one simulator, so one process serves them all, and each node's device calls it.
"""

import asyncio
import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import msgspec
import zmq

from apcd.protocol.clients.control import async_socket, receive
from apcd.protocol.runtime.device import Axis, BellState, CreateRequest, Device, Herald, Qubit, Rotation
from apcd.protocol.wire.framing import encode
from apcd.tools.testbed.device import VirtualDevice

_OPEN_TIMEOUT_S = 10.0  # Long enough for a server that was started at the same moment.
_ARGUMENTS: dict[str, Any] = {
    "open": tuple[()],
    "close": tuple[()],
    "create": tuple[CreateRequest],
    "stop": tuple[CreateRequest],
    "calibrate": tuple[str],
    "store": tuple[int],
    "rotate": tuple[int, Axis, float],
    "cnot": tuple[int, int],
    "measure": tuple[int, Axis],
    "free": tuple[int],
    "purify": tuple[int, int, tuple[Rotation, ...]],
    "bell_measure": tuple[int, int],
    "fuse": tuple[int, int],
    "teleport": tuple[int, dict[str, float]],
}
_decode_call = msgspec.msgpack.Decoder(tuple[int, str, str, Any]).decode
_decode_answer = msgspec.msgpack.Decoder(tuple[int, str | None, Any]).decode


class LabServer:
    """``device`` gives the virtual device of a node."""

    def __init__(self, device: Callable[[str], Device], port: int | None = None) -> None:
        self._device = device
        self.devices: dict[str, Device] = {}
        self._socket = async_socket(zmq.ROUTER)
        self._socket.linger, self._socket.maxmsgsize = 0, 1 << 16
        try:
            self._socket.bind(f"tcp://127.0.0.1:{port or '*'}")
        except zmq.ZMQError as error:
            self._socket.close()
            raise OSError(f"cannot listen on port {port}: {zmq.strerror(error.errno or 0)}") from None
        self.port = int(self._socket.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    async def serve(self) -> None:
        """Until it is cancelled."""
        try:
            async with asyncio.TaskGroup() as calls:
                while True:
                    if frames := await receive(self._socket, 60):
                        with contextlib.suppress(ValueError, RecursionError):
                            calls.create_task(self._answer(frames[0], *_decode_call(frames[-1])))
                        await asyncio.sleep(0)
        finally:
            self._socket.close()

    async def _answer(self, client: bytes, number: int, node: str, method: str, arguments: Any) -> None:
        answer: tuple[int, str | None, object]
        try:
            device = self.devices[node] = self.devices.get(node) or self._device(node)
            given = list(msgspec.convert(arguments, _ARGUMENTS[method]))
            keywords = given.pop() if method in device.operations else {}
            value = await getattr(device, method)(*given, **keywords)
            if method == "open":
                value = (device.memory_qubits, device.interfaces, device.links, device.modes)
            answer = (number, None, value)
        except Exception as error:
            answer = (number, str(error), None)
        await self._socket.send_multipart([client, encode(answer)])


def _forwarded(method: str) -> Any:
    """A method of ``Device`` whose result crosses the wire as it is."""
    signature = inspect.signature(getattr(Device, method))

    async def call(self: "RemoteDevice", *arguments: object, **named: object) -> Any:
        return await self._call(method, *signature.bind(self, *arguments, **named).args[1:])

    return call


class RemoteDevice(Device):
    """A node of the hardware that ``apcd testbed --serve PORT`` simulates on this host."""

    any_angle, operations = VirtualDevice.any_angle, VirtualDevice.operations

    def __init__(self, node: str, port: int = 5579) -> None:
        self._node, self._port = node, port
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[Any]] = {}

    async def open(self) -> None:
        self._socket = async_socket(zmq.DEALER)
        self._socket.linger = 0
        self._socket.connect(f"tcp://127.0.0.1:{self._port}")
        self._listener = asyncio.create_task(self._listen())
        try:
            limits = await asyncio.wait_for(self._call("open"), _OPEN_TIMEOUT_S)
        except BaseException as error:
            self._hang_up()
            if isinstance(error, TimeoutError):
                raise OSError(f"no `apcd testbed --serve {self._port}` answers") from None
            raise
        self.memory_qubits, self.interfaces, self.links, self.modes = limits

    async def close(self) -> None:
        try:
            if not self._socket.closed:
                await self._call("close")
        finally:
            self._hang_up()

    async def create(self, request: CreateRequest) -> Herald:
        fields = await self._call("create", request)
        return Herald(**fields | {"bell_state": BellState(fields["bell_state"])})

    stop, store, rotate, cnot, calibrate = map(_forwarded, ("stop", "store", "rotate", "cnot", "calibrate"))
    measure, free, purify, fuse = map(_forwarded, ("measure", "free", "purify", "fuse"))

    async def bell_measure(self, left: Qubit, right: Qubit) -> BellState | None:
        value = await self._call("bell_measure", left, right)
        return None if value is None else BellState(value)

    @functools.wraps(VirtualDevice.teleport)
    async def teleport(self, qubit: Qubit, **angles: float) -> tuple[int, ...]:
        return tuple(await self._call("teleport", qubit, angles))

    async def _call(self, method: str, *arguments: object) -> Any:
        number = next(self._numbers)
        self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            await self._socket.send(encode((number, self._node, method, arguments)))
            return await self._waiting[number]
        finally:
            del self._waiting[number]

    async def _listen(self) -> None:
        while True:
            if frames := await receive(self._socket, 60):
                number, error, value = _decode_answer(frames[-1])
                if (future := self._waiting.get(number)) and not future.done():
                    if error is None:
                        future.set_result(value)
                    else:
                        future.set_exception(OSError(error))

    def _hang_up(self) -> None:
        self._listener.cancel()
        self._socket.close()
