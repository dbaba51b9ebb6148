"""Running plans in the SeQUeNCe simulator. Needs Python 3.12 and the ``sequence`` extra."""

try:
    from sequence.entanglement_management.purification import DEJMPS_BDS  # noqa: F401
except ImportError as error:
    raise ImportError(
        "this needs SeQUeNCe 1.3.1 and Python 3.12, or later: in apcd's folder, pip install '.[sequence]'"
    ) from error

from apcd.tools.interop.sequence_agent.agent import SequenceAgent
from apcd.tools.interop.sequence_agent.execution import Delivered, execute

__all__ = ["Delivered", "SequenceAgent", "execute"]
