"""Matching what a user searches for, also in Ollama's spelling, with the hub's names."""

import re

from proxy.models import filenames

_LONGEST_QUERY = 200
_BEFORE_A_VERSION = re.compile(r"(?<=[a-z]{2})(?=\d)")
"""Ollama writes llama3.2 where the hub has Llama-3.2, though both write Qwen3 and R1."""
_SIZE = re.compile(r"[\d.x]+[bm]")


class Query:
    """Words that a repository's name must all have, as in "llama3.2:3b" or "qwen coder"."""

    def __init__(self, text: str) -> None:
        text = text.strip().lower()[:_LONGEST_QUERY].removeprefix("hf.co/")
        all_words = re.split(r"[\s:/-]+", text)
        words = [word for word in all_words if _tells_repositories_apart(word)]
        self.quantisations = {word.upper() for word in all_words if word and word not in words}
        """The user has asked for one of these, if a repository has it."""
        self._patterns = [_pattern_for(word) for word in words]
        name = "-".join(text.partition(":")[0].split())
        spellings = [
            name,
            _BEFORE_A_VERSION.sub("-", name),
            _BEFORE_A_VERSION.sub(" ", " ".join(words)),
        ]
        self.spellings = list(dict.fromkeys(spellings))
        """The hub is asked for each of these, and what it finds is then held to `matches`."""

    def matches(self, repository: str) -> bool:
        return all(pattern.search(repository.lower()) for pattern in self._patterns)


def _tells_repositories_apart(word: str) -> bool:
    """A repository has many quantisations, and its name has none of them."""
    is_a_quantisation = filenames.quantisation(f"{word}.gguf").lower() == word
    return word not in ("", "latest") and not is_a_quantisation


def _pattern_for(word: str) -> re.Pattern[str]:
    """Match a word with or without a dash before its version, but only whole numbers."""
    pattern = "[-_.]?".join(map(re.escape, _BEFORE_A_VERSION.split(word)))
    if word[0].isdigit():  # 3b is neither 13b nor 1.3b.
        pattern = rf"(?<!\d)(?<!\d\.){pattern}"
    if _SIZE.fullmatch(word):  # Nor is it the A3B that counts active parameters.
        pattern = rf"(?<![a-z]){pattern}"
    if word[-1].isdigit():  # gemma3 is neither gemma-31b nor gemma-3b.
        pattern = rf"{pattern}(?![\db])"
    return re.compile(pattern)
