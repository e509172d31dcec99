"""Telling an engine's "wait, I am loading" from its other errors."""

import re

from proxy.engines.relay.messages import Collector

_PLAINLY = re.compile(
    rb"loading (the )?(model|weights)|model (is )?(still |currently )?(loading|being loaded)",
    re.IGNORECASE,
)
_PERHAPS = re.compile(
    rb"^\s*$|\bload(ing|ed)\b|(is|still|currently) starting|(starting|warming) up|initiali[sz]ing"
    rb'|(^|"|model|server|engine|service)( is)? ?not (yet )?ready',
    re.IGNORECASE,
)
_IT_FAILED = re.compile(rb"error (while |in )?loading|fail|could not|cannot|unable", re.IGNORECASE)


def says_it_is_loading(answer: Collector, *, has_served: bool) -> bool:
    """Whether a 500 or a 503 says that the engine is still loading.

    Once an engine has served, only the plainest words count, and only in a 503.
    """
    text = answer.body[:1024]
    is_503 = answer.head.status == 503
    if _IT_FAILED.search(text) or (has_served and not is_503):
        return False
    if _PLAINLY.search(text):
        return True
    return is_503 and not has_served and bool(_PERHAPS.search(text))
