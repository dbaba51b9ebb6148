"""The platforms that ``apcd init`` knows. Each is a commented config beside this file."""

from importlib.resources import files

from apcd.errors import InputError, suggestion

PLATFORMS = {
    "fibre-chain": "three fibre links with good memories",
    "ion-repeater": "two trapped ions between two photon detectors",
    "nv-chain": "three NV centres with one swap",
    "nv-link": "one single-click link between NV centres",
    "nv-pair": "two NV centres that distil",
}


def config_text(platform: str) -> str:
    if platform not in PLATFORMS:
        hint = suggestion(platform, PLATFORMS)
        raise InputError(f"there is no platform {platform!r}: name one of {', '.join(PLATFORMS)}{hint}")
    return files(__package__).joinpath(f"{platform}.toml").read_text(encoding="utf-8")
