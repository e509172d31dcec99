"""The page itself, in Chromium."""

import re

import pytest
from aiohttp import web
from playwright.async_api import expect

from tests.support.browser import needs_chromium, row, watched_page
from tests.support.real import llama
from tests.support.yard import linux_only, side_by_side

HOSTILE = "<img src=x onerror=alert(1)>"

pytestmark = [needs_chromium, pytest.mark.xdist_group("browser")]


@pytest.fixture
async def page(yard):
    async with watched_page() as page:
        yield page


async def test_an_operator_loads_swaps_cancels_and_switches_profile(yard, page):
    await yard.start("a", "b", profiles={"work": {}})
    await page.goto(yard.url)
    await page.get_by_role("button", name="Load a", exact=True).focus()
    await page.keyboard.press("Enter")
    await expect(row(page, "a")).to_contain_text("ready")
    await expect(page.get_by_role("button", name="Unload a", exact=True)).to_be_focused()

    running, _ = await yard.occupy("a")
    await page.get_by_role("button", name="Load b", exact=True).click()
    await expect(page.locator("#queue")).to_contain_text("a is busy")
    await page.locator("#in-flight").get_by_role("button").click()
    assert (await running).status_code == 410
    await expect(row(page, "b")).to_contain_text("ready")
    await expect(row(page, "a")).to_contain_text("stopped")
    await expect(page.locator("#timeline rect.loading")).to_have_count(2)
    await expect(page.locator("#activity")).to_contain_text("410")
    await expect(page.locator("#log")).to_contain_text("swap to b, evicting a")

    async with page.expect_response("**/api/profiles/active"):
        await page.locator("#profile").select_option("work")
    assert yard.app.gateway.names.profile == "work"


async def test_the_playground_streams_a_real_answer(yard, page, weights):
    await yard.start(models={"real": llama(weights, "-n 8")})
    await page.goto(f"{yard.url}/ui")
    await expect(page.locator("#chat-model")).to_have_value("real")
    await page.get_by_label("Message").fill("Name a colour.")
    await page.keyboard.press("Enter")
    await expect(page.locator("#chat .answer")).to_have_text(re.compile(r"\w"))
    await expect(page.locator("#activity")).to_contain_text("real")


async def test_names_logs_and_answers_stay_text(yard, page):
    await yard.start(models={HOSTILE: yard.fake(HOSTILE, "--say", HOSTILE)}, captureBuffer=1)
    response = await page.goto(f"{yard.url}/ui")
    assert "default-src 'none'; script-src 'self';" in response.headers["content-security-policy"]
    await expect(page.locator("#chat-model")).to_have_value(HOSTILE)
    await page.locator("#log-source").select_option(HOSTILE)
    await page.get_by_label("Message").fill("Hi")
    await page.keyboard.press("Enter")
    await page.get_by_role("button", name="Bodies").click()
    for place in ("models", "timeline", "activity", "log", "chat", "capture-text"):
        await expect(page.locator(f"#{place}")).to_contain_text(HOSTILE)
    assert await page.locator("main img, dialog img").count() == 0

    await page.set_viewport_size({"width": 360, "height": 700})
    assert await page.evaluate("document.documentElement.scrollWidth") == 360


async def test_signing_in_takes_an_admin_key(yard, page):
    await yard.start("a", apiKeys=["clé", {"key": "scoped"}])
    await page.goto(f"{yard.url}/ui")
    for key, message in ("wrong", "not valid"), ("scoped", "admin key"), ("clé", None):
        await expect(page.locator("main")).to_be_hidden()
        await page.locator("#key").fill(key)
        await page.keyboard.press("Enter")
        await expect(page.locator("#sign-in-error" if message else "#models")).to_contain_text(
            message or "a"
        )
    await page.get_by_role("button", name="Sign out").click()
    await expect(page.locator("#key")).to_be_visible()


@linux_only
async def test_a_page_on_another_site_can_neither_unload_nor_read_logs(yard, page):
    await yard.start("a")
    await yard.echo("a")

    async def other_page(request):
        return web.Response(text=f'<img src="{yard.url}/unload">', content_type="text/html")

    site = web.ServerRunner(web.Server(other_page))
    await site.setup()
    yard.stack.push_async_callback(site.cleanup)
    await web.TCPSite(site, "127.0.0.2", 0).start()
    await page.goto(f"http://127.0.0.2:{site.addresses[0][1]}")
    script = """async (url) => {
        await fetch(`${url}/api/models/unload`, {method: "POST", mode: "no-cors"});
        const read = (path) => fetch(url + path).then((r) => r.status, () => "blocked");
        return [await read("/logs"), await read("/v1/models")];
    }"""
    assert await page.evaluate(script, yard.url) == ["blocked", 200]
    assert await yard.running() == {"a": "ready"}


async def test_among_fifty_models_the_loaded_come_first_and_the_rest_can_be_found(yard, page):
    models = {
        f"m{n:02}": yard.fake(f"m{n:02}", "--hold", 30, "--say", f"I am {n}") for n in range(50)
    }
    models["m07"]["aliases"] = ["Seventh"]
    await yard.start(models=models, groups=side_by_side("m30", "m49"))
    await yard.echo("m30")
    await yard.ask("m49", status=400)
    await page.goto(yard.url)
    names = page.locator("#models b")
    await expect(names).to_have_count(50)
    assert (await names.all_text_contents())[:3] == ["m30", "m49", "m00"]
    await expect(page.locator("#devices [data-key=ram] rect title")).to_contain_text(["m30", "m49"])
    link = await row(page, "m30").get_by_role("link").get_attribute("href")
    assert (await yard.http.get(f"/{link}")).json()["engine"] == "m30"

    await page.get_by_label("Search the models").fill("seventh")
    await expect(names).to_have_text(["m07"])
    rows = page.locator("#activity td:nth-child(2)")
    await page.get_by_label("Errors only").check()
    await expect(rows).to_have_text(["m49"])
    await page.get_by_label("Errors only").uncheck()
    await page.get_by_label("Filter the activity").fill("200 chat")
    await expect(rows).to_have_text(["m30"])
    await page.locator("#log-source").select_option("")
    await page.get_by_label("Filter the log").fill("am 49")
    await expect(page.locator("#log")).to_have_text("I am 49")


MARKDOWN = f"""# Title
**bold** and *leaning*, `{HOSTILE}`, snake_case_name
[good](https://example.com/a) [bad](javascript:alert(1)) ![picture](https://example.com/p.png)

1. one
   - inner
2. two

| a | b |
|---|---|
| <script>alert(1)</script> | 2 |

```html
{HOSTILE}
```
{">" * 5000} {"*[" * 5000}
"""


async def test_the_playground_takes_lines_and_a_system_prompt_and_shows_markdown(yard, page):
    await yard.start(models={"a": yard.fake(MARKDOWN)}, captureBuffer=1)
    await page.goto(yard.url)
    await page.get_by_text("System prompt").click()
    await page.get_by_role("textbox", name="System prompt").fill("Be brief.")
    await page.get_by_label("Message").fill("one")
    for key in "Shift+Enter", "2":
        await page.keyboard.press(key)
    async with page.expect_request("**/chat/completions") as request:
        await page.keyboard.press("Enter")
    assert (await request.value).post_data_json["messages"] == [
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": "one\n2"},
    ]
    answer = page.locator("#chat .answer")
    for selector, text in {
        "h3": "Title",
        "strong": "bold",
        "em": "leaning",
        "ol ul li": "inner",
        "td": "<script>alert(1)</script>",
        "pre code": HOSTILE,
    }.items():
        await expect(answer.locator(selector).first).to_have_text(text)
    links = await answer.locator("a").evaluate_all("all => all.map((a) => a.href)")
    assert set(links) == {"https://example.com/a", "https://example.com/p.png"}
    assert await answer.locator("img, script").count() == 0
