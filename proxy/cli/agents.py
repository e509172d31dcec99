"""The coding agents that `swapyard launch` starts, and the settings that point each at a server."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_PROVIDER = "swapyard"
_KEY_VARIABLE = "SWAPYARD_API_KEY"
_PATIENCE = 1800
"""A load and a long prompt can take many minutes, and agents would give up after five or ten."""
_PATIENCE_MS = str(_PATIENCE * 1000)
_LONGEST_ANSWER = 32_000
_ROOM_FOR_CLAUDE = 65_536
_CLAUDE_CLOUDS = (
    *("BEDROCK", "VERTEX", "FOUNDRY", "MANTLE"),
    *("ANTHROPIC_AWS", "ANTHROPIC_GOOGLE_CLOUD", "GATEWAY"),
)
_OPENCODE_AGENTS = ("build", "plan", "general", "explore", "compaction", "summary", "title")
"""A project may give each of these a model of its own, which would win over ours."""


class Endpoint(NamedTuple):
    """The server and the model that an agent is to use."""

    url: str
    key: str
    model: str
    context: int | None
    sees_images: bool

    @property
    def openai_url(self) -> str:
        return f"{self.url}/v1"

    @property
    def longest_answer(self) -> int:
        """Agents keep this much of the context free, and vLLM refuses a request that does not."""
        return min((self.context or 0) // 4, _LONGEST_ANSWER)


@dataclass
class Settings:
    """What an agent is started with."""

    arguments: list[str]
    variables: dict[str, str]
    files: dict[str, Any] = field(default_factory=dict)
    """Each of these variables gets the path of a file with this JSON."""


@dataclass(frozen=True)
class Agent:
    """One row of the table. Its key there is the name of its program."""

    title: str
    install_command: str
    least_context: int
    """With less, little is left beside its own prompt, and it keeps shortening its history."""
    settings_for: Callable[[Endpoint], Settings]
    calls_tools: bool = True


def _claude(endpoint: Endpoint) -> Settings:
    variables = {
        "ANTHROPIC_BASE_URL": endpoint.url,
        "ANTHROPIC_AUTH_TOKEN": endpoint.key,
        "ANTHROPIC_API_KEY": "",
        # An address, a key or a model in its settings files would else win over these.
        "CLAUDE_CODE_PROVIDER_MANAGED_BY_HOST": "1",
        "CLAUDE_CODE_SUBAGENT_MODEL": endpoint.model,
        # Each of these two would change the prompt in every turn, which defeats its cache.
        "CLAUDE_CODE_ATTRIBUTION_HEADER": "0",
        "CLAUDE_CODE_TOTAL_TOKENS_REMINDER": "off",
        "API_TIMEOUT_MS": _PATIENCE_MS,
        "CLAUDE_STREAM_IDLE_TIMEOUT_MS": _PATIENCE_MS,
    }
    for family in ("FABLE", "OPUS", "SONNET", "HAIKU"):
        variables[f"ANTHROPIC_DEFAULT_{family}_MODEL"] = endpoint.model
    for cloud in _CLAUDE_CLOUDS:  # Any of these would win over the URL.
        variables[f"CLAUDE_CODE_USE_{cloud}"] = ""
    if endpoint.context:
        variables["CLAUDE_CODE_MAX_CONTEXT_TOKENS"] = str(endpoint.context)
        variables["CLAUDE_CODE_MAX_OUTPUT_TOKENS"] = str(endpoint.longest_answer)
    if endpoint.context and endpoint.context < _ROOM_FOR_CLAUDE:
        # It would else keep so much free that in 32,768 tokens it compacted after every step.
        variables["CLAUDE_CODE_DISABLE_UNKNOWN_MODEL_WINDOW_ENFORCEMENT"] = "1"
    else:
        # All its tools then take more room, but none that comes later changes the prompt's start.
        variables["ENABLE_TOOL_SEARCH"] = "false"
    return Settings(["--model", endpoint.model], variables)


def _codex(endpoint: Endpoint) -> Settings:
    """Codex gets no catalog of models, since an entry there would replace its own system prompt."""
    provider = {
        "name": _PROVIDER,
        "base_url": endpoint.openai_url,
        "wire_api": "responses",
        "env_key": _KEY_VARIABLE,
        "supports_websockets": "false",
        "stream_idle_timeout_ms": _PATIENCE_MS,
    }
    config = {"model_provider": _PROVIDER, "web_search": "disabled"}
    for name, value in provider.items():
        config[f"model_providers.{_PROVIDER}.{name}"] = value
    if endpoint.context:
        config["model_context_window"] = str(endpoint.context)
    arguments = ["--model", endpoint.model]
    for name, value in config.items():
        arguments += ["-c", f"{name}={value}"]
    return Settings(arguments, {_KEY_VARIABLE: endpoint.key})


def _opencode(endpoint: Endpoint) -> Settings:
    model: dict[str, Any] = {"name": endpoint.model}
    if endpoint.context:
        model["limit"] = {"context": endpoint.context, "output": endpoint.longest_answer}
    if endpoint.sees_images:
        model["modalities"] = {"input": ["text", "image"], "output": ["text"]}
    provider = {
        "npm": "@ai-sdk/openai-compatible",
        "options": {
            "baseURL": endpoint.openai_url,
            "apiKey": f"{{env:{_KEY_VARIABLE}}}",
            "headerTimeout": int(_PATIENCE_MS),
            "chunkTimeout": int(_PATIENCE_MS),
        },
        "models": {endpoint.model: model},
    }
    name = f"{_PROVIDER}/{endpoint.model}"
    config = {
        "model": name,
        "small_model": name,
        "provider": {_PROVIDER: provider},
        "agent": {agent: {"model": name} for agent in _OPENCODE_AGENTS},
    }
    return Settings(
        [], {"OPENCODE_CONFIG_CONTENT": json.dumps(config), _KEY_VARIABLE: endpoint.key}
    )


def _qwen(endpoint: Endpoint) -> Settings:
    variables = {
        "OPENAI_BASE_URL": endpoint.openai_url,
        "OPENAI_API_KEY": endpoint.key,
        "OPENAI_MODEL": endpoint.model,
        "QWEN_CODE_API_TIMEOUT_MS": _PATIENCE_MS,
        "QWEN_STREAM_IDLE_TIMEOUT_MS": _PATIENCE_MS,
        "QWEN_STREAM_MAX_LIFETIME_MS": "0",  # An answer that keeps coming may take any time.
    }
    settings = Settings(["--auth-type", "openai", "--model", endpoint.model], variables)
    if endpoint.context:
        variables["QWEN_CODE_MAX_OUTPUT_TOKENS"] = str(endpoint.longest_answer)
        defaults = {"model": {"generationConfig": {"contextWindowSize": endpoint.context}}}
        settings.files["QWEN_CODE_SYSTEM_DEFAULTS_PATH"] = defaults
    return settings


def _aider(endpoint: Endpoint) -> Settings:
    name = f"openai/{endpoint.model}"
    variables = {
        "OPENAI_API_BASE": endpoint.openai_url,
        "OPENAI_API_KEY": endpoint.key,
        "AIDER_OPENAI_API_KEY": endpoint.key,
        "AIDER_TIMEOUT": str(_PATIENCE),
    }
    # A project's .env replaces variables, but not flags. OPENAI_BASE_URL wins over OPENAI_API_BASE.
    address = f"OPENAI_BASE_URL={endpoint.openai_url}"
    settings = Settings(["--model", name, "--set-env", address], variables)
    if endpoint.context:
        metadata = {
            "max_input_tokens": endpoint.context,
            "max_output_tokens": endpoint.longest_answer,
            "litellm_provider": "openai",
            "mode": "chat",
            "supports_vision": endpoint.sees_images,
        }
        settings.files["AIDER_MODEL_METADATA_FILE"] = {name: metadata}
    return settings


AGENTS = {
    "claude": Agent(
        "Claude Code", "npm install -g @anthropic-ai/claude-code", _ROOM_FOR_CLAUDE, _claude
    ),
    "codex": Agent("Codex", "npm install -g @openai/codex", 32_768, _codex),
    "opencode": Agent("opencode", "npm install -g opencode-ai", 32_768, _opencode),
    "qwen": Agent("Qwen Code", "npm install -g @qwen-code/qwen-code", 65_536, _qwen),
    "aider": Agent("aider", "pipx install aider-chat", 8192, _aider, calls_tools=False),
}
