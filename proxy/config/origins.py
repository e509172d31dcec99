"""Which other sites' pages may call what, from `corsOrigins` and `security.cors` together."""

from dataclasses import dataclass

from proxy.config.problems import Report
from proxy.config.schema import Settings
from proxy.config.tree import descend

_ANY = "*"


@dataclass(frozen=True)
class Origins:
    any_may_infer: bool
    named: frozenset[str]
    """These may call the inference routes, and the others if they send an admin key."""
    trusted: frozenset[str]
    """Of those, the ones that count as swapyard's own pages."""


def origins_of(settings: Settings, report: Report) -> Origins:
    """Where the two settings disagree on whether any site may call, none may."""
    cors, path = settings.security.cors, ["security", "cors"]
    ours = {origin.lower().rstrip("/") for origin in settings.cors_origins}
    theirs = {origin.lower().rstrip("/") for origin in cors.allowed_origins or [_ANY]}
    has_more = any(cors.model_dump(exclude_defaults=True).values())
    if has_more and not cors.allowed_origins and not report.has_error([*path, "allowedOrigins"]):
        report.error(path, 'needs allowedOrigins beside its other keys; ["*"] is every site')
    if _ANY in theirs and (cors.allow_credentials or cors.allow_private_network):
        report.error(path, 'allowCredentials and allowPrivateNetwork need named sites, not "*"')
    if "cors_origins" in settings.model_fields_set and _ANY in ours - theirs:
        report.warn(["corsOrigins"], '"*" is ignored, as security.cors allows only some sites')
    if cors.allowed_origins is None and len(descend(report.root, [*path, "allowedOrigins"])) > 2:
        report.warn([*path, "allowedOrigins"], "is empty, so it restricts nothing")
    for origin in theirs - {_ANY}:
        if _ANY in origin:
            report.warn([*path, "allowedOrigins"], f'"{origin}" matches nothing; name each site')
    return Origins(
        any_may_infer=_ANY in ours & theirs,
        named=frozenset((ours | theirs) - {_ANY}),
        trusted=frozenset(theirs - {_ANY}),
    )
