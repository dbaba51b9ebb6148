"""The three kinds of request."""

from apcd.core.models.cv.request import CVRequest
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.network.request import PathRequest

AnyRequest = PathRequest | GHZRequest | CVRequest
