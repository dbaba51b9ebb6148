"""Whether the planner's options suit the hardware. What a model cannot honour is refused, never ignored."""

from apcd.core.network.node import STORAGE_KEYS
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.validation.errors import InputError


def check_options(options: PlannerOptions, network: Network) -> None:
    if not options.repeatable_protocols and not any(link.alpha for link in network.links.values()):
        raise InputError('protocols has only "epl", which needs a single-click link, but no link has alpha')
    if options.model == "paper":
        key = 'gate_noise = "circuit"' if options.gate_noise == "circuit" else beyond_paper_model(network)
        if key:
            raise InputError(f'model = "paper" cannot honour {key}: drop that, or use model = "operational"')


def beyond_paper_model(network: Network) -> str | None:
    """A key of the hardware that the paper's model has no term for, and where it is."""
    for link in network.links.values():
        if link.alpha:
            return f"alpha on link {link.name!r}"
    for node in network.nodes.values():
        if key := node.first_set("interfaces", "memory_qubits", *STORAGE_KEYS):
            return f"{key} at node {node.name!r}"
    return None
