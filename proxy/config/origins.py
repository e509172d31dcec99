"""Which other sites' pages may call what, from `corsOrigins` and `security.cors` together."""

from dataclasses import dataclass

from proxy.config.problems import Report
from proxy.config.schema import Cors, Settings
from proxy.config.tree import KeyPath, descend

_ANY = "*"


@dataclass(frozen=True)
class Origins:
    """The other sites whose pages a browser may let call this server."""

    any_may_infer: bool
    """Whether every site may call the inference routes."""
    named: frozenset[str]
    """These sites may call the inference routes, and the others if they send an admin key."""
    trusted: frozenset[str]
    """These are the named sites that count as swapyard's own pages."""


def origins_of(settings: Settings, report: Report) -> Origins:
    """Combine `corsOrigins` and `security.cors`, and report what is wrong with them.

    Where the two disagree on whether every site may call, only the named ones may.
    """
    inference_sites = _normalised(settings.cors_origins)
    allowed_sites = _normalised(settings.security.cors.allowed_origins or [_ANY])
    _check_cors(settings.security.cors, allowed_sites, report)
    is_typed = "cors_origins" in settings.model_fields_set
    if is_typed and _ANY in inference_sites and _ANY not in allowed_sites:
        report.warn(["corsOrigins"], '"*" is ignored, as security.cors allows only some sites')
    if _ANY not in inference_sites:
        _warn_of_public_names(settings, ["corsOrigins"], "a request", report)
    elif _ANY not in allowed_sites:
        path: KeyPath = ["security", "cors", "allowedOrigins"]
        _warn_of_public_names(settings, path, "a GET that can load a model", report)
    return Origins(
        any_may_infer=_ANY in inference_sites and _ANY in allowed_sites,
        named=frozenset((inference_sites | allowed_sites) - {_ANY}),
        trusted=frozenset(allowed_sites - {_ANY}),
    )


def _warn_of_public_names(settings: Settings, path: KeyPath, refused: str, report: Report) -> None:
    """Warn that naming sites also turns on the check of Host, unless the config provides for it."""
    if not settings.api_keys and "allowed_hosts" not in settings.model_fields_set:
        report.warn(
            path,
            f"without apiKeys, {refused} gets 403 if a script sends it to a public host name; "
            "list this server's public names in allowedHosts, or write allowedHosts: []",
        )


def _normalised(origins: list[str]) -> set[str]:
    """Spell sites as a browser does in its Origin header."""
    return {origin.lower().rstrip("/") for origin in origins}


def _check_cors(cors: Cors, allowed_sites: set[str], report: Report) -> None:
    """Report settings under `security.cors` that are unsafe, or that would have no effect."""
    path = ["security", "cors"]
    origins_path = [*path, "allowedOrigins"]
    has_settings = any(cors.model_dump(exclude_defaults=True).values())
    if has_settings and not cors.allowed_origins and not report.has_error(origins_path):
        report.error(path, 'needs allowedOrigins beside its other keys; ["*"] is every site')
    if _ANY in allowed_sites and (cors.allow_credentials or cors.allow_private_network):
        report.error(path, 'allowCredentials and allowPrivateNetwork need named sites, not "*"')
    is_typed = len(descend(report.root, origins_path)) == len(origins_path)
    if is_typed and cors.allowed_origins is None:
        report.warn(origins_path, "is empty, so it restricts nothing")
    for origin in allowed_sites - {_ANY}:
        if _ANY in origin:
            report.warn(origins_path, f'"{origin}" matches nothing; name each site')
