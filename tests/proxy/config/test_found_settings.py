"""Settings for found models, in a config and in swapyard's own file."""

import json

import psutil
import pytest

from proxy.config.found_settings import saved_settings_file
from tests.support.configs import errors, loaded, warnings
from tests.support.ggufs import write_gguf

STORES = "discover:\n  stores: [huggingface, ollama]\n"


@pytest.fixture(autouse=True)
def three_models(home):
    for name in "q-Q4_K_M", "q-Q8_0":
        home.in_hub("u/Qwen-GGUF", f"{name}.gguf", context_length=100_000)
    params = json.dumps({"temperature": 0.5, "top_k": 3, "num_ctx": 12288}).encode()
    home.in_ollama("llama3/latest", model=home.content(context_length=100_000), params=params)


def with_rules(*lines, top=""):
    return top + STORES + "  models:\n" + "".join(f"    {line}\n" for line in lines)


def save(text):
    saved_settings_file().parent.mkdir(parents=True, exist_ok=True)
    saved_settings_file().write_text(text)


def test_a_name_wins_over_a_pattern_and_their_flags_add_up():
    config = loaded(
        with_rules(
            '"u/Qwen-GGUF:Q8_0": {ttl: 1m, flags: "--api-key ${env.KEY}", promptCache: false}',
            '"u/qwen-*": {context: "${long}", ttl: 5m, aliases: [qwen], flags: "-fa on"}',
            top="macros: {long: 65536}\n",
        ),
        KEY="secret-key",
    )
    small, large = config.models["u/Qwen-GGUF:Q4_K_M"], config.models["u/Qwen-GGUF:Q8_0"]
    assert [(model.ttl, model.backend.context_asked) for model in (small, large)] == [
        (300, 65536),
        (60, 65536),
    ]
    assert large.argv[-4:] == ("-fa", "on", "--api-key", "secret-key")
    assert "secret-key" not in large.shown_cmd + repr(large.found)
    assert (small.has_cache_dir, large.has_cache_dir) == (True, False)
    assert (config.ids["qwen"], config.warnings) == (small.id, ())


def test_a_modelfile_gives_settings_over_which_the_config_and_then_the_saved_ones_lie():
    def llama(text):
        model = loaded(text).models["llama3:latest"]
        return model.backend.context_asked, model.settings.filters.set_params

    assert llama(STORES + "  context: 2048") == (12288, {"temperature?": 0.5, "top_k?": 3})
    text = with_rules('llama3: {context: 4096, filters: {setParams: {"top_k?": 9}}}')
    assert llama(text) == (4096, {"temperature?": 0.5, "top_k?": 9})
    save("llama3:latest: {context: 1000000}")
    assert llama(text) == (100_000, {"temperature?": 0.5, "top_k?": 9})


def test_an_alias_takes_the_place_of_a_given_one_but_not_of_an_id_or_the_configs_own():
    save('"u/Qwen-GGUF:Q8_0": {aliases: [llama3, "llama3:latest", mine, u/Qwen-GGUF]}')
    config = loaded(STORES + "models: {mine: {cmd: 'run ${PORT}'}}")
    assert config.models["u/Qwen-GGUF:Q8_0"].aliases == ("llama3", "u/Qwen-GGUF")
    assert (config.ids["mine"], config.ids["llama3:latest"]) == ("mine", "llama3:latest")


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("'*': {cmd: run}", "c.yaml:4: discover.models.*.cmd: swapyard writes"),
        ("'*': {ttl: soon}", "c.yaml:4: discover.models.*.ttl: expected a duration"),
        ("nothing: {context: -1}", "c.yaml:4: discover.models.nothing.context"),
        ("llama3: {flags: '\"'}", 'c.yaml:4: discover.models.llama3.flags: a " is never closed'),
        ("llama3: 5", "c.yaml:4: discover.models.llama3: expected a mapping"),
    ],
)
def test_a_bad_rule_is_reported_once_with_its_line(rule, message):
    (error,) = errors(with_rules(rule))
    assert error.startswith(message)


def test_a_rule_that_does_nothing_gets_a_warning():
    assert warnings(with_rules("lama3:latest: {}", "llama3: {contxt: 1}", "'u/*':")) == [
        'c.yaml:4: discover.models: "lama3:latest" matches no found model; '
        'did you mean "llama3:latest"?',
        'c.yaml:5: unknown key "contxt" is ignored; did you mean "context"?',
    ]


def test_a_damaged_file_of_saved_settings_is_named_with_its_line():
    save("llama3:\n  ttl: soon\n")
    assert errors(STORES)[0].startswith(f"{saved_settings_file()}:2: llama3.ttl: expected")


async def test_what_looks_like_a_macro_in_a_name_or_a_prompt_stays_text(yard, home):
    files = [write_gguf(home.folder / "m" / f"{name}.gguf") for name in ("${PORT}", "<<")]
    layers = {"system": b"Greet ${name}.", "params": b'{"stop": ["${end}"]}'}
    home.in_ollama("m/1", model=home.content(), **layers)
    save('"<<": {flags: "--say ${MODEL_ID}", description: "${env.HOME}"}')
    command = yard.command("found").removesuffix(" --port ${PORT}")
    await yard.start(discover={"folders": ["m"], "stores": ["ollama"], "cmd": command})
    for file in files:
        await yard.echo(file.stem)
        words = psutil.Process((await yard.event("start"))["pid"]).cmdline()
        assert (str(file) in words, file.stem in words) == (True, True)
    assert words[-2:] == ["--say", "${MODEL_ID}"]
    assert (await yard.http.get("/v1/models/<<")).json()["description"] == "${env.HOME}"
    filters = yard.app.router.config.models["m:1"].settings.filters
    assert (filters.system_prompt, filters.set_params) == ("Greet ${name}.", {"stop?": ["${end}"]})
    await yard.echo("m:1", messages=[])
