"""The page itself, in Chromium."""

import re

import pytest
from aiohttp import web
from playwright.async_api import expect

from tests.support.browser import needs_chromium, row, turn_to, watched_page
from tests.support.hub import Hub
from tests.support.real import llama
from tests.support.yard import linux_only, side_by_side, until

HOSTILE = "<img src=x onerror=alert(1)>"

pytestmark = [needs_chromium, pytest.mark.xdist_group("browser")]


@pytest.fixture
async def page(yard):
    async with watched_page() as page:
        yield page


def streams(yard):
    return sorted(context.request.path_qs for context in yard.app._services.own_streams.values())


async def test_an_operator_loads_swaps_cancels_and_switches_profile(yard, page):
    await yard.start("a", "b", profiles={"work": {}})
    await page.goto(f"{yard.url}/ui#models")
    await page.get_by_role("button", name="Load a", exact=True).focus()
    await page.keyboard.press("Enter")
    await expect(row(page, "a")).to_contain_text("ready")
    await expect(page.get_by_role("button", name="Unload a", exact=True)).to_be_focused()

    running, _ = await yard.occupy("a")
    await page.get_by_role("button", name="Load b", exact=True).click()
    await turn_to(page, "Overview")
    await expect(page.locator("#queue")).to_contain_text("a is busy")
    await page.locator("#in-flight").get_by_role("button").click()
    assert (await running).status_code == 410
    await expect(row(page, "b")).to_contain_text("ready")
    await expect(row(page, "a")).to_have_count(0)
    await expect(page.locator("#timeline rect.loading")).to_have_count(2)
    await expect(page.locator("#figures")).to_contain_text("Lost to swaps0%")
    await turn_to(page, "Activity")
    await expect(page.locator("#activity")).to_contain_text("410")
    await turn_to(page, "Logs")
    await expect(page.locator("#log")).to_contain_text("swap to b, evicting a")

    async with page.expect_response("**/api/profiles/active"):
        await page.locator("#profile").select_option("work")
    assert yard.app.gateway.names.profile == "work"


async def test_the_address_chooses_the_page_and_only_that_page_holds_a_stream(yard, page):
    await yard.start("a")
    await page.goto(f"{yard.url}/#logs")
    await until(
        lambda: streams(yard) == ["/api/state/events?no-timeline", "/logs/stream?source=proxy"]
    )
    await turn_to(page, "Overview")
    await until(lambda: streams(yard) == ["/api/state/events?seconds=300"])
    await page.go_back()
    await page.reload()
    await expect(page.locator("#log")).to_be_visible()
    await page.goto(f"{yard.url}/ui#constructor")
    await expect(page.locator("#figures")).to_be_visible()


async def test_the_addresses_follow_the_pages_own_and_are_copied_over_plain_http(yard):
    await yard.start("a", ollama="127.0.0.1:0")
    home = yard.url.replace("127.0.0.1", "box.lan")
    async with watched_page(home) as page:
        await page.goto(home)
        addresses = page.locator("#addresses")
        await expect(addresses.locator("code")).to_have_text(
            [f"{home}/v1", home, yard.app.ollama_url]
        )
        await expect(addresses).to_contain_text("only on the server's own machine")
        assert not await page.evaluate("isSecureContext")
        await page.get_by_role("button", name="Copy OpenAI").click()
        await turn_to(page, "Playground")
        await page.get_by_label("Message").press("ControlOrMeta+v")
        await expect(page.get_by_label("Message")).to_have_value(f"{home}/v1")


async def test_a_model_is_pulled_stopped_resumed_shown_and_deleted(yard, page, home, monkeypatch):
    hub = await Hub().start(yard.stack, monkeypatch)
    hub.repositories["org/tiny"] = {"tiny-Q8_0.gguf": home.content(tensor=800_000)}
    home.in_hub("org/broken", "broken.gguf", b"not a model")
    command = yard.command("found").removesuffix(" --port ${PORT}")
    await yard.start(discover={"stores": ["huggingface"], "cmd": command})
    await page.goto(f"{yard.url}/ui#models")
    await page.get_by_text("Skipped (1)").click()
    await expect(page.locator("#skipped")).to_contain_text("broken")

    field, pulls = page.get_by_label("Model to pull"), page.locator("#pulls")
    await field.fill("https://huggingface.co/org/none")
    await field.press("Enter")
    await expect(pulls).to_contain_text("was not found")
    await pulls.get_by_role("button", name="Dismiss").click()

    hub.stall_after = 2**21
    await field.fill("tiny")
    await field.press("Enter")
    await page.get_by_role("button", name="Pull org/tiny").click()
    await expect(pulls).to_contain_text("2 MiB of 3 MiB")
    await turn_to(page, "Activity")
    await expect(page.locator("#pull-badge")).to_contain_text("%")
    await turn_to(page, "Models")
    await pulls.get_by_role("button", name="Stop").click()
    await until(lambda: "/api/pull" not in streams(yard))
    hub.stall_after = None
    await pulls.get_by_role("button", name="Resume").click()
    await expect(page.locator("#notice")).to_contain_text("Pulled org/tiny:Q8_0")
    await expect(row(page, "org/tiny:Q8_0")).to_contain_text(re.compile("3 MiB.*4,096.*chat"))

    await page.get_by_role("button", name="Details of org/tiny").click()
    dialog = page.get_by_role("dialog")
    await expect(dialog).to_contain_text(re.compile("tiny-Q8_0.gguf.*--name found", re.S))
    await dialog.get_by_role("button", name="Delete…").click()
    await expect(dialog).to_contain_text("This frees 3 MiB")
    assert list(home.hub.rglob("tiny-Q8_0.gguf"))
    await dialog.get_by_role("button", name="Delete", exact=True).click()
    await expect(page.locator("#notice")).to_contain_text("freed 3 MiB")
    await expect(page.locator("#models")).to_have_text("There is no model yet.")
    assert not list(home.hub.rglob("tiny-Q8_0.gguf"))


async def test_an_errors_whole_text_can_be_read_in_a_narrow_window(yard, page):
    output = f"error: the cause\n{'/long' * 150}\nthe last word"
    flags = "--say", output, "--fail-if", yard.journal
    await yard.start(models={"a": yard.fake("a", *flags)})
    await page.set_viewport_size({"width": 400, "height": 700})
    await page.goto(f"{yard.url}/ui#models")
    await yard.ask("a")
    await page.get_by_role("button", name="Load a", exact=True).click()
    await expect(page.locator("#notice")).to_contain_text(output)
    await page.get_by_role("button", name="Close").click()
    for name in "Models", "Overview", "Activity":
        await turn_to(page, name)
        error = page.locator(".error:visible").first
        await error.get_by_text("the cause").first.click()
        await expect(error.locator("pre")).to_contain_text(output)
        await expect(error.locator("pre")).to_be_visible()
        assert await page.evaluate("document.documentElement.scrollWidth") == 400


async def test_the_playground_streams_a_real_answer(yard, page, weights):
    await yard.start(models={"real": llama(weights, "-n 8")})
    await page.goto(f"{yard.url}/ui#playground")
    await expect(page.locator("#chat-model")).to_have_value("real")
    await page.get_by_label("Message").fill("Name a colour.")
    await page.keyboard.press("Enter")
    await expect(page.locator("#chat .answer")).to_have_text(re.compile(r"\w"))
    await turn_to(page, "Activity")
    await expect(page.locator("#activity")).to_contain_text("real")


async def test_names_logs_and_answers_stay_text(yard, page):
    await yard.start(models={HOSTILE: yard.fake(HOSTILE, "--say", HOSTILE)}, captureBuffer=1)
    await page.set_viewport_size({"width": 360, "height": 700})
    response = await page.goto(f"{yard.url}/ui#playground")
    assert "default-src 'none'; script-src 'self';" in response.headers["content-security-policy"]
    await expect(page.locator("#chat-model")).to_have_value(HOSTILE)
    await page.get_by_label("Message").fill("Hi")
    await page.keyboard.press("Enter")
    for name, place in (
        ("Playground", "chat"),
        ("Overview", "timeline"),
        ("Models", "models"),
        ("Logs", "log"),
        ("Activity", "activity"),
    ):
        await turn_to(page, name)
        if name == "Logs":
            await page.locator("#log-source").select_option(HOSTILE)
        await expect(page.locator(f"#{place}")).to_contain_text(HOSTILE)
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
    await page.get_by_role("button", name="Bodies").click()
    await expect(page.get_by_role("dialog")).to_contain_text(HOSTILE)
    assert await page.locator("main img, dialog img").count() == 0


async def test_signing_in_takes_an_admin_key(yard, page):
    await yard.start("a", apiKeys=["clé", {"key": "scoped"}])
    await page.goto(f"{yard.url}/ui#models")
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
    await expect(page.locator("#loaded b")).to_have_text(["m30", "m49"])
    await expect(page.locator("#devices [data-key=ram] rect title")).to_contain_text(["m30", "m49"])
    link = await row(page, "m30").get_by_role("link").get_attribute("href")
    assert (await yard.http.get(f"/{link}")).json()["engine"] == "m30"

    await turn_to(page, "Models")
    names = page.locator("#models b")
    await expect(names).to_have_count(50)
    await page.get_by_label("Search the models").fill("seventh")
    await expect(names).to_have_text(["m07"])
    await turn_to(page, "Activity")
    rows = page.locator("#activity b")
    await page.get_by_label("Errors only").check()
    await expect(rows).to_have_text(["m49"])
    await page.get_by_label("Errors only").uncheck()
    await page.get_by_label("Filter the activity").fill("200 chat")
    await expect(rows).to_have_text(["m30"])
    await turn_to(page, "Logs")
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
    await page.goto(f"{yard.url}/ui#playground")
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


GIVE_AN_IMAGE = """async (field, how) => {
    const canvas = new OffscreenCanvas(4096, 100);
    canvas.getContext("2d");
    const data = new DataTransfer();
    data.items.add(new File([await canvas.convertToBlob({type: "image/webp"})], "wide.webp"));
    const options = {clipboardData: data, dataTransfer: data, bubbles: true};
    field.dispatchEvent(new (how === "paste" ? ClipboardEvent : DragEvent)(how, options));
}"""


async def test_the_playground_sends_images_and_only_the_sampling_that_is_set(yard, page):
    await yard.start("a")
    await page.goto(f"{yard.url}/ui#playground")
    await expect(page.locator("#chat-model")).to_have_value("a")
    (huge := yard.folder / "huge.png").write_bytes(bytes(20 * 2**20 + 1))
    await page.locator("#image-files").set_input_files([huge, yard.config_file])
    await expect(page.locator("#notice")).to_contain_text(
        re.compile("huge.png is larger than.*config.yaml is not an image", re.S)
    )
    await page.get_by_role("button", name="Close").click()
    message = page.get_by_label("Message")
    for how in "paste", "drop", "drop":
        await message.evaluate(GIVE_AN_IMAGE, how)
    await page.get_by_role("button", name="Remove image 3").click()
    await page.get_by_label("Temperature").fill("0")
    await message.fill("What is this?")
    async with page.expect_request("**/chat/completions") as request:
        await message.press("Enter")
    body = (await request.value).post_data_json
    assert body.keys() == {"model", "messages", "stream", "stream_options", "temperature"}
    assert body["temperature"] == 0
    *images, text = body["messages"][0]["content"]
    assert [image["image_url"]["url"][:23] for image in images] == ["data:image/jpeg;base64,"] * 2
    assert text == {"type": "text", "text": "What is this?"}
    await expect(page.locator("#chat img").first).to_have_js_property("naturalWidth", 2048)
