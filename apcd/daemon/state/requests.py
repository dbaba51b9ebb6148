"""The requests to plan: those of the config, with the changes made at run time on top."""

from typing import Any

import msgspec
import structlog
from msgspec import structs

from apcd.config import REQUEST_KINDS, Config, build_request
from apcd.core.models.requests import AnyRequest
from apcd.daemon.state.limits import check_path_length, check_request_count
from apcd.daemon.state.saver import Saver
from apcd.daemon.state.store import RequestTable, StoredRequest
from apcd.errors import InputError, of_request

_log = structlog.get_logger()


def request_kind(request: AnyRequest) -> str:
    return next(kind for kind, cls in REQUEST_KINDS.items() if isinstance(request, cls))


class RequestList:
    """The later word wins: a run-time change holds until the config's request of that name is edited."""

    def __init__(self, config: Config, changes: dict[str, StoredRequest], saver: Saver) -> None:
        self._changes = changes
        self._saver = saver
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._config = config
        self._configured = {request.name: request for request in config.requests}
        self.requests = dict(self._configured)
        self.unfit: dict[str, str] = {}
        """By name: why a run-time request cannot be planned under this config. It stays stored."""
        for name, change in list(self._changes.items()):
            if change.configured != _table(self._configured.get(name)):
                _log.warning("the config overrides a run-time change", path=name)
                self._remember(name, None)
                continue
            self.requests.pop(name, None)
            try:
                if change.request:
                    self.requests[name] = self._build(change.request.kind, change.request.table)
            except InputError as error:
                self.unfit[name] = str(error)

    def add(self, kind: str, table: dict[str, Any]) -> AnyRequest:
        request = self._build(kind, table)
        if request.name in self.requests:
            raise InputError(f"there is a request {request.name!r} already: change it, or remove it first")
        check_request_count(self._config.daemon, len(self.requests) + 1)
        self._set(request.name, request)
        return request

    def change(self, name: str, changes: dict[str, Any]) -> AnyRequest:
        old = of_request(name, self.requests)
        if changes.get("name", name) != name:
            raise InputError("name cannot be changed: add a new request, and remove this one")
        table = {key: value for key, value in (_keys(old) | changes).items() if value is not None}
        request = self._build(request_kind(old), table)
        self._set(name, request)
        return request

    def remove(self, name: str) -> None:
        if name not in self.unfit:
            of_request(name, self.requests)
        self._set(name, None)

    def _build(self, kind: str, table: dict[str, Any]) -> AnyRequest:
        request = build_request(kind, table, self._config.network)
        check_path_length(self._config.daemon, self._config.network, request)
        return request

    def _set(self, name: str, request: AnyRequest | None) -> None:
        self.unfit.pop(name, None)
        if request is None:
            self.requests.pop(name, None)
        else:
            self.requests[name] = request
        configured = self._configured.get(name)
        self._remember(
            name, None if request == configured else StoredRequest(_table(request), _table(configured))
        )

    def _remember(self, name: str, change: StoredRequest | None) -> None:
        if change is None:
            self._changes.pop(name, None)
        else:
            self._changes[name] = change
        self._saver.put("requests", name, change)


def _table(request: AnyRequest | None) -> RequestTable | None:
    return None if request is None else RequestTable(request_kind(request), _keys(request))


def _keys(request: AnyRequest) -> dict[str, Any]:
    """As the store would return them. Defaults are left out, so that a later release may add keys."""
    given = {
        f.name: value for f in structs.fields(request) if (value := getattr(request, f.name)) != f.default
    }
    keys: dict[str, Any] = msgspec.msgpack.decode(msgspec.msgpack.encode(given))
    return keys
