"""The order in which requests are searched."""

_URGENT_PER_ROUTINE = 3


class WorkQueue:
    """Urgent names go first, but never so many in a row that the others starve. Repeats merge."""

    def __init__(self) -> None:
        self._urgent: dict[str, None] = {}
        self._routine: dict[str, None] = {}
        self._streak = 0

    def __len__(self) -> int:
        return len(self._urgent) + len(self._routine)

    def add(self, name: str, *, urgent: bool) -> None:
        if urgent:
            self._routine.pop(name, None)
            self._urgent[name] = None
        elif name not in self._urgent:
            self._routine[name] = None

    def discard(self, name: str) -> None:
        self._urgent.pop(name, None)
        self._routine.pop(name, None)

    def pop(self) -> str:
        urgent = self._urgent and not (self._routine and self._streak >= _URGENT_PER_ROUTINE)
        self._streak = self._streak + 1 if urgent and self._routine else 0
        return pop_oldest(self._urgent if urgent else self._routine)


def pop_oldest(names: dict[str, None]) -> str:
    name = next(iter(names))
    del names[name]
    return name
