"""The words in which every output describes purification and swaps."""


def purified(rounds: int) -> str:
    """For the most rounds that lie between a raw pair and the delivered one."""
    return {0: "not purified", 1: "purified once", 2: "purified twice"}.get(
        rounds, f"purified {rounds} times"
    )


def method(protocol: str, rotation: str) -> str:
    if protocol != "dejmps":
        return protocol.upper()
    return "DEJMPS, no rotation" if rotation == "none" else f"DEJMPS, rotation {rotation}"


def swap_manner(order: str, asap: bool, take: str) -> str:
    """What follows a swap's name. It is empty for the usual swap."""
    words = "" if order == "together" else f", {order.replace('_', ' ')}"
    return words + ", as soon as possible" * asap + ", newest first" * (take == "newest")
