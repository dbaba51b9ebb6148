"""The one rule for all errors that quote their input, in the planner, the daemon and the clients."""

_LONGEST_LINE = 1200


class Refusal(Exception):
    """Its message is shortened, however much of the input it quotes."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(shortened(one) if isinstance(one, str) else one for one in args))


def shortened(text: str) -> str:
    """Without the middle of any line that is so long that the cause would be hard to find."""
    return "\n".join(
        line
        if len(line) <= _LONGEST_LINE
        else f"{line[:300]}[{len(line) - 800:,} more characters]{line[-500:]}"
        for line in text.split("\n")
    )
