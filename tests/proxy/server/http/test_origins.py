"""`security.cors`, and `corsOrigins` on the admin routes."""

from base64 import b64encode

import pytest

from tests.support.configs import ONE_MODEL, errors, loaded, warnings
from tests.support.yard import CHAT

GOOD, BAD = "https://chat.example.com", "https://chat.example.com.evil.example"
ALLOW = "Access-Control-Allow-Origin"


def page(origin, **more):
    return {"Origin": origin, "Sec-Fetch-Site": "cross-site", **more}


def only(*origins, **more):
    return {"cors": {"allowedOrigins": list(origins), **more}}


@pytest.mark.parametrize("more", [{}, {"corsOrigins": ["*"]}])
async def test_allowed_origins_open_every_route_to_those_sites_and_none_to_others(yard, more):
    await yard.start("a", security=only(f"{GOOD.upper()}/"), **more)
    routes = [("POST", CHAT), ("GET", "/v1/models"), ("GET", "/running"), ("GET", "/v1/files")]
    for origin in BAD, "null", GOOD:
        for method, path in [*routes, ("POST", "/api/models/unload")]:
            for its_method, status in ("OPTIONS", 204), (method, 200):
                body = {"model": "a"} if its_method == "POST" else None
                response = await yard.http.request(
                    its_method, path, json=body, headers=page(origin)
                )
                if origin == GOOD:
                    assert (response.status_code, response.headers[ALLOW]) == (status, GOOD)
                else:
                    assert ALLOW not in response.headers
                    assert its_method == "OPTIONS" or response.status_code == 403
        health = await yard.http.get("/health", headers=page(origin))
        assert (ALLOW in health.headers, bool(yard.starts())) == (origin == GOOD,) * 2


async def test_an_allowed_origin_still_needs_a_key(yard):
    await yard.start("a", security=only(GOOD), apiKeys=["k"])
    response = await yard.http.get("/running", headers=page(GOOD))
    assert (response.status_code, response.headers[ALLOW]) == (401, GOOD)


async def test_a_star_opens_only_the_inference_routes(yard):
    await yard.start("a", security=only("*"))
    assert (await yard.http.get("/v1/models", headers=page(BAD))).headers[ALLOW] == "*"
    assert (await yard.http.get("/running", headers=page(BAD))).status_code == 403


async def test_the_other_keys_shape_the_headers(yard):
    lists = {"allowedMethods": ["GET"], "allowedHeaders": ["A", "B"], "exposedHeaders": ["C"]}
    flags = {"allowCredentials": True, "allowPrivateNetwork": True, "maxAge": 5}
    await yard.start("a", security=only(GOOD, **lists, **flags))
    headers = (await yard.http.options("/running", headers=page(GOOD))).headers
    assert {k.removeprefix("access-control-"): v for k, v in headers.items() if "control" in k} == {
        "allow-origin": GOOD,
        "allow-methods": "GET",
        "allow-headers": "A, B",
        "expose-headers": "Retry-After, C",
        "allow-credentials": "true",
        "allow-private-network": "true",
        "max-age": "5",
    }


@pytest.mark.parametrize(
    "text",
    [
        "security: {cors: {allowedOrigins: []}}",
        "security: {cors: {allowedOrigins: 'https://a.example'}}",
        "security: {cors: {allowedOrigins: [a.example]}}",
        "security: {cors: {allowedOrigins: ['https://a.example/app']}}",
        "security: {cors: {allowedOrigins: ['${env.UNSET}']}}",
        "security: {cors: {allowedOrigin: ['https://a.example']}}",
        "security: {cors: {allowedMethods: [GET]}}",
        "security: {cors: {allowedOrigins: ['*'], allowCredentials: true}}",
        "security: {cors: {allowedOrigins: ['https://a.example'], allowedHeaders: ['a: b']}}",
        "security: {cors: ['https://a.example']}",
        "security: {allowedOrigins: ['https://a.example']}",
        "Security: {cors: {allowedOrigins: ['https://a.example']}}",
        "cors: {allowedOrigins: ['https://a.example']}",
        "security.cors.allowedOrigins: ['https://a.example']",
    ],
)
def test_a_restriction_that_cannot_be_followed_is_an_error(text):
    assert "security" in errors(ONE_MODEL + text)[0] or "unknown key" in errors(ONE_MODEL + text)[0]


@pytest.mark.parametrize("text", ["security:", "security: {cors: {}}", "security: {cors: }"])
def test_an_empty_section_restricts_nothing(text):
    assert loaded(ONE_MODEL + text).origins.any_may_infer


async def test_a_site_in_cors_origins_may_call_admin_routes_with_an_admin_key_of_its_own(yard):
    await yard.start("a", corsOrigins=[GOOD, "*"], apiKeys=["admin", {"key": "user"}])
    remembered = {"Authorization": f"Basic {b64encode(b':admin').decode()}"}
    assert ALLOW in (await yard.http.options("/running", headers=page(GOOD))).headers
    assert ALLOW not in (await yard.http.options("/running", headers=page(BAD))).headers
    for origin, headers, status in [
        (GOOD, {"Authorization": "Bearer admin"}, 200),
        (GOOD, {"x-api-key": "admin"}, 200),
        (GOOD, {"x-api-key": "user"}, 403),
        (GOOD, remembered, 403),
        (GOOD, remembered | {"x-api-key": "wrong"}, 401),
        (GOOD, {}, 403),
        (BAD, {"x-api-key": "admin"}, 403),
    ]:
        response = await yard.http.get("/running", headers=page(origin, **headers))
        assert response.status_code == status, (origin, headers)
        assert status != 200 or ALLOW in response.headers


async def test_without_keys_cors_origins_opens_no_admin_route(yard):
    await yard.start("a", corsOrigins=[GOOD])
    headers = page(GOOD, Authorization="Bearer anything")
    assert (await yard.http.get("/running", headers=headers)).status_code == 403


async def test_restricting_sites_leaves_apps_and_scripts_alone(yard):
    await yard.start("a", security=only(GOOD))
    far, language = {"Host": "box.example.net"}, {"Accept-Language": "en"}
    for headers, status in [
        (far, 200),
        (language | {"User-Agent": "Chat/2 CFNetwork/1490 Darwin/23"}, 200),
        (language | {"User-Agent": "Mozilla/5.0"}, 200),
        (language | {"User-Agent": "Safari/19 CFNetwork/1490 Darwin/23"}, 403),
        (far | {"Origin": "http://box.example.net"}, 403),
    ]:
        assert (await yard.ask("a", headers=headers)).status_code == status, headers


@pytest.mark.parametrize(
    "sites",
    [
        f"corsOrigins: [{GOOD}]",
        "corsOrigins: []",
        f"security: {{cors: {{allowedOrigins: [{GOOD}]}}}}",
    ],
)
def test_naming_sites_without_keys_warns_that_public_names_are_refused(sites):
    (warning,) = warnings(ONE_MODEL + sites)
    assert "403" in warning and "allowedHosts" in warning
    for remedy in "apiKeys: [k]", "allowedHosts: [llm.example.com]", "allowedHosts: []":
        assert warnings(f"{ONE_MODEL}{sites}\n{remedy}") == []
