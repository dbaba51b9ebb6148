"""The web server. It only reads, and the page asks it each second for the sections that have changed."""

import asyncio
import hashlib
import ipaddress
import os
import socket
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from importlib.resources import files

import msgspec
import zmq
from aiohttp import web
from aiohttp.typedefs import Handler

from apcd.errors import ApcdError
from apcd.protocol import Bus
from apcd.tools.report.markup import html
from apcd.tools.view.mirror import Mirror
from apcd.tools.view.page import document, sections
from apcd.tools.view.query import Query

LOOPBACK = "127.0.0.1"

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; style-src-attr 'unsafe-inline'; "
        "connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_FILES = {
    "report.css": ("apcd.tools.report", "text/css"),
    "view.css": ("apcd.tools.view", "text/css"),
    "view.js": ("apcd.tools.view", "text/javascript"),
}


@asynccontextmanager
async def serving(
    bus: Bus, address: str = LOOPBACK, port: int = 0, host_names: Collection[str] = ()
) -> AsyncIterator[str]:
    """Yields the page's address. Port 0 is any free one."""
    # A bad address or key shows now.
    bus.connect(zmq.Context.instance().socket(zmq.REQ), bus.control).close()
    mirror = Mirror(bus)
    runner = web.AppRunner(_application(mirror, address, host_names), access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.TCPSite(runner, address, port).start()
    except OSError as error:
        await runner.cleanup()
        cause = error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
        raise ApcdError(f"cannot listen on {address}, port {port}: {cause}") from None
    following, caller = asyncio.create_task(mirror.follow()), asyncio.current_task()
    # A page that no longer follows must not go on looking live.
    following.add_done_callback(lambda task: task.cancelled() or (caller and caller.cancel()))
    try:
        yield f"http://{f'[{address}]' if ':' in address else address}:{runner.addresses[0][1]}/"
    finally:
        following.cancel()
        await runner.cleanup()
        with suppress(asyncio.CancelledError):
            await following


def _application(mirror: Mirror, address: str, host_names: Collection[str]) -> web.Application:
    names = {"localhost", address.lower(), *(name.lower() for name in host_names)}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not _is_own_host(request.headers.get("Host", ""), names, beyond_loopback=not is_loopback(address)):
            raise web.HTTPForbidden(text="The page is not served under this host name: see --allow-host.\n")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def page(request: web.Request) -> web.Response:
        text = document(_query(request), await sections(mirror, _query(request)))
        return web.Response(text=text, content_type="text/html")

    async def news(request: web.Request) -> web.Response:
        held = request.query.get("have", "").split(",")
        parts = await sections(mirror, _query(request))
        texts = {name: html(part) for name, part in parts.items()}
        marks = {
            name: hashlib.sha256(f"{name}{text}".encode()).hexdigest()[:16] for name, text in texts.items()
        }
        fresh = {name: text for name, text in texts.items() if marks[name] not in held}
        return web.json_response({"have": ",".join(marks.values()), "sections": fresh})

    async def file(request: web.Request) -> web.Response:
        package, kind = _FILES[name := request.path[1:]]
        return web.Response(text=files(package).joinpath(name).read_text("utf-8"), content_type=kind)

    application = web.Application(middlewares=[guard])
    application.add_routes([web.get("/", page), web.get("/news", news)])
    application.add_routes(web.get(f"/{name}", file) for name in _FILES)
    return application


def _query(request: web.Request) -> Query:
    try:
        return msgspec.convert(dict(request.query), Query, strict=False)
    except msgspec.ValidationError as error:
        raise web.HTTPBadRequest(text=f"The page's address is wrong: {error}\n") from None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _is_own_host(header: str, names: Collection[str], *, beyond_loopback: bool) -> bool:
    """Another site can point its own name at this address, and its scripts could then read the page."""
    host, colon, port = header.lower().rpartition(":")
    host = (host if colon and port.isdigit() else header.lower()).strip("[]")
    try:
        return host in names or ipaddress.ip_address(host).is_loopback or beyond_loopback
    except ValueError:
        return False
