"""``apcd keygen``"""

from pathlib import Path
from typing import Annotated

import typer

from apcd.errors import ApcdError
from apcd.protocol.wire import keys
from apcd.terminal import printable
from apcd.toml_text import toml_value


def command(
    name: Annotated[Path, typer.Argument(help="Writes NAME.key and NAME.key_secret, as in keys/alice.")],
) -> None:
    """Make a CURVE key pair for a daemon or a client, and show how a config names it."""
    if not name.name or name.is_dir():
        raise ApcdError(f"{name} is a folder: name the key too, as in {name / 'alice'}")
    public_file, secret_file = keys.write_key_pair(name)
    public = keys.public_key(public_file).decode()
    lines = [
        f"Wrote {public_file}, and {secret_file}, which must stay secret.",
        "",
        "If it is the daemon's key, add to [daemon]:",
        f"    key = {toml_value(str(secret_file.absolute()))}",
        "",
        "If it is a client's, add this table, and fill in its roles:",
        "    [[daemon.client]]",
        f"    name = {toml_value(name.name)}",
        f"    key = {toml_value(public)}",
        '    links = []      # which it may report, or "all"',
        '    nodes = []      # for which it may act as the agent, or "all"',
        "    admin = false",
    ]
    print("\n".join(map(printable, lines)))
