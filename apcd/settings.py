"""Where the daemon listens and keeps its state."""

from pathlib import Path

from msgspec import structs

from apcd.core.checked import Checked


class DaemonSettings(Checked, frozen=True, kw_only=True):
    """The ``[daemon]`` table."""

    telemetry: str = "tcp://127.0.0.1:5570"
    plans: str = "tcp://127.0.0.1:5571"
    control: str = "tcp://127.0.0.1:5572"
    state_dir: str | None = None

    def anchored(self, folder: Path) -> "DaemonSettings":
        """With file paths resolved from the config's folder."""
        if self.state_dir is None:
            return self
        return structs.replace(self, state_dir=str(folder / Path(self.state_dir).expanduser()))
