"""Listing profiles, and switching between them."""

import logging

import msgspec
from aiohttp import web

from proxy.core.errors import Failure, did_you_mean
from proxy.server.http.bodies import read_json
from proxy.server.http.context import Context, json_response

log = logging.getLogger("swapyard")


class _ProfileBody(msgspec.Struct):
    name: str | None


async def list_profiles(context: Context) -> web.Response:
    profiles = [
        {"id": name, "description": profile.description, "pins": profile.pins}
        for name, profile in sorted(context.config.settings.profiles.items())
    ]
    return json_response({"active": context.services.gateway.names.profile, "profiles": profiles})


async def activate(context: Context) -> web.Response:
    """Switch to the profile that the body names, or to none if its name is null or empty."""
    body = await read_json(context, _ProfileBody)
    name = body.name or None
    known = context.services.router.config.settings.profiles
    if name and name not in known:
        message = f'there is no profile "{name[:200]}"{did_you_mean(name, known)}'
        raise Failure(404, "profile_not_found", message, param="name")
    context.services.gateway.names.profile = name
    log.info("active profile: %s", name or "none")
    return json_response({"active": name})
