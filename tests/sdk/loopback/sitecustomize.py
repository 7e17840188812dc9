"""Keeps the SDK on this machine. When an endpoint fails, it guesses other host names and looks them up."""

import socket

_resolve = socket.getaddrinfo


def _resolve_loopback(host, *arguments, **options):
    if host not in ("localhost", "127.0.0.1", "::1"):
        raise socket.gaierror(socket.EAI_NONAME, f"{host} is not this machine")
    return _resolve(host, *arguments, **options)


socket.getaddrinfo = _resolve_loopback
