from textwrap import dedent

import pytest

from proxy.app.loading import load_text
from proxy.config import ConfigError

ONE_MODEL = "models: {a: {cmd: 'run ${PORT}'}}\n"
TWO_MODELS = "models: {a: {cmd: 'run ${PORT}', aliases: [x]}, b: {cmd: 'run ${PORT}'}}\n"


def loaded(text, **environ):
    return load_text({"c.yaml": dedent(text).lstrip("\n")}, environ)


def errors(text, **environ):
    with pytest.raises(ConfigError) as raised:
        loaded(text, **environ)
    return [str(problem) for problem in raised.value.problems if problem.is_error]


def warnings(text, **environ):
    return [problem.text for problem in loaded(text, **environ).warnings]
