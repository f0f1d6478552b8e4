"""HOST:PORT, as users and peers write it."""

import ipaddress
import re
from typing import NamedTuple

from common.errors import InputError

_FORM = re.compile(
    r"(?:tcp://)?(?:\[(?P<v6>[0-9a-fA-F:.]+)\]|(?P<name>[A-Za-z0-9][\w.-]*|\*)):(?P<port>[0-9]{1,5})",
    re.ASCII,
)


class Address(NamedTuple):
    host: str = "127.0.0.1"
    port: int = 0  # To listen on: any free one.

    @classmethod
    def parse(cls, text: str, option: str) -> "Address":
        match = _FORM.fullmatch(text)
        if not match or int(match["port"]) > 65535:
            raise InputError(f"{option}: {text!r:.80} is not HOST:PORT, such as 127.0.0.1:5600")
        host = match["v6"] or match["name"]
        return cls({"*": "0.0.0.0", "localhost": "127.0.0.1"}.get(host, host), int(match["port"]))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def reachable(self) -> "Address":
        """Where this machine reaches a socket that listens here."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
