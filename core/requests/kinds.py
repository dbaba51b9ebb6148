"""The three kinds of request."""

from apcd.core.cv.request import CVRequest
from apcd.core.ghz.request import GHZRequest
from apcd.core.network.request import PathRequest

AnyRequest = PathRequest | GHZRequest | CVRequest
