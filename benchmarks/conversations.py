"""The prompt cache on real llama.cpp: how many conversations come back, and what that costs."""

import time
from statistics import median
from typing import Any

import click

from benchmarks import rig
from benchmarks.results import Results
from benchmarks.swaps import real_llama
from proxy.cli.demo_model import fetch_model

Messages = list[dict[str, str]]


def _opening(topic: int, sentences: int) -> Messages:
    story = " ".join(f"Wagon {n} left yard {topic} with coal." for n in range(sentences))
    return [{"role": "user", "content": f"Story {topic}. {story}"}]


def _turn(server: rig.Server, talk: Messages, tokens: int) -> tuple[float, float]:
    """Its seconds, and the share of the conversation so far that was not read again."""
    began = time.monotonic()
    ask = {"model": "a", "messages": talk, "max_tokens": tokens, "temperature": 0}
    answer = server.call(rig.CHAT, ask | {"ignore_eos": True})
    seconds = time.monotonic() - began
    talk += [answer["choices"][0]["message"], {"role": "user", "content": "Go on."}]
    return seconds, answer["timings"]["cache_n"] / answer["usage"]["prompt_tokens"]


def _models() -> dict[str, Any]:
    return {"a": real_llama(fetch_model(), "-np -1 -t 1"), "b": rig.fake("b")}


def _measure_returns(results: Results) -> None:
    results.section("Conversations that come back after an errand and a swap, default slots")
    for count, is_on in (6, False), (6, True), (20, True):
        with rig.proxy(models=_models(), promptCache=is_on) as server:
            talks = [_opening(topic, 20) for topic in range(count)]
            for talk in talks:
                _turn(server, talk, 4)
            server.chat("a", "Give this chat a title.", max_tokens=4)
            server.chat("b")
            back = sum(_turn(server, talk, 1)[1] > 0.85 for talk in talks)
        if is_on:
            results.at_least(f"of {count}, with promptCache", back, count, "")
        else:
            results.show(f"of {count}, without", str(back))


def _measure_cost(results: Results) -> None:
    results.section("A turn of 32 tokens with no swap, at about 1,000 tokens (median of 24 pairs)")
    with (
        rig.proxy(models=_models(), promptCache=False) as without,
        rig.proxy(models=_models(), promptCache=True) as cached,
    ):
        talks = {id(server): [_opening(n, 70) for n in (0, 1)] for server in (without, cached)}
        for name, count in ("one conversation", 1), ("two in turn", 2):
            ratios = []
            for turn in range(-2, 24):
                order = [without, cached][:: 1 if turn // 2 % 2 else -1]
                taken = {id(s): _turn(s, talks[id(s)][turn % count], 32)[0] for s in order}
                ratios += [taken[id(cached)] / taken[id(without)]] * (turn >= 0)
            results.at_most(name, median(ratios), 1.05)


@click.command()
def conversations() -> None:
    """The prompt cache, with several conversations."""
    results = Results()
    _measure_returns(results)
    _measure_cost(results)
    results.exit()
