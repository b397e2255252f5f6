"""Which addresses a job may call. Whoever can enqueue must not reach the network behind the worker."""

import re
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from tickwell.errors import InputError

_NAT64 = ip_network("64:ff9b::/96")
_GLOBAL_UNICAST = ip_network("2000::/3")
# Python before 3.12.4 takes most of this block to be public.
_PROTOCOL_ASSIGNMENTS = ip_network("192.0.0.0/24")


def _plain(address: str) -> IPv4Address | IPv6Address:
    """An IPv6 address that stands for an IPv4 one is judged as that."""
    parsed = ip_address(address.partition("%")[0])
    if isinstance(parsed, IPv6Address):
        return IPv4Address(parsed.packed[-4:]) if parsed in _NAT64 else parsed.ipv4_mapped or parsed.sixtofour or parsed
    return parsed


def is_public(address: str) -> bool:
    plain = _plain(address)
    routable = plain in _GLOBAL_UNICAST if plain.version == 6 else plain not in _PROTOCOL_ASSIGNMENTS
    return routable and plain.is_global and not plain.is_multicast


class AllowList:
    """TICKWELL_HTTP_ALLOW: addresses, networks and host names, apart by commas."""

    def __init__(self, setting: str) -> None:
        self._networks = []
        self._hosts = set()
        for entry in setting.lower().replace(",", " ").split():
            try:
                self._networks.append(ip_network(entry, strict=False))
            except ValueError:
                if not re.fullmatch(r"([a-z0-9_-]+\.)*[a-z0-9_-]*[a-z][a-z0-9_-]*", entry):
                    raise InputError(
                        f"TICKWELL_HTTP_ALLOW: {entry!r} is no address, network or host name. "
                        "Write it like 10.0.0.0/8,billing.internal, with no scheme or port."
                    ) from None
                self._hosts.add(entry)

    def permits(self, host: str, address: str) -> bool:
        listed = host.lower().removesuffix(".") in self._hosts
        return listed or is_public(address) or any(_plain(address) in network for network in self._networks)
