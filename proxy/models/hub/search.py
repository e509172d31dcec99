"""Finding models on the hub, each in the quantisation that suits this machine."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import Literal

import msgspec

from proxy.machine.downloads import DownloadError, Interrupted, RateLimited
from proxy.models import filenames
from proxy.models.fitting import Capacity, bytes_needed
from proxy.models.hub.client import Hub, HubFile, Listing, Reference
from proxy.models.hub.pull import files_to_pull
from proxy.models.hub.queries import Query
from proxy.models.summary import Summary

log = logging.getLogger("swapyard")

Fit = Literal["yes", "partly on the CPU", "no"]

_WORKING_CONTEXT = 8192
_USUAL_BITS = 4
_FEWEST_USABLE_BITS = 3
_MOST_QUANTISATIONS = 64
_MOST_OUTAGES = 3
"""After so many repositories in a row that do not answer, the hub itself is taken to be down."""
_LONGEST_WAIT = 60
_OTHER_ENGINES_TASK = re.compile(r"-to-(image|video|3d)$")


class Offer(msgspec.Struct, frozen=True):
    """A model that can be pulled."""

    name: str
    """This is what `pull` takes, such as org/Repo-GGUF:Q4_K_M."""
    repository: str
    quantisation: str
    """This is empty if the file's name does not tell."""
    size: int
    """These are the bytes of all its parts and its projector."""
    fits: Fit
    downloads: int


def search(query: str, capacity: Capacity, limit: int = 10) -> list[Offer]:
    """Offer a model of each matching repository, most downloaded first.

    It blocks, and raises `DownloadError`.
    """
    parsed = Query(query)
    offers: list[Offer] = []
    failure = None
    outages = 0
    with closing(Hub()) as hub:
        hub.longest_wait = _LONGEST_WAIT
        for listing in _matches(hub, parsed):
            if len(offers) >= limit or outages >= _MOST_OUTAGES:
                break
            try:
                files = hub.files(listing.id, "main")
            except DownloadError as error:
                log.warning("%s is left out: %s", listing.id, error)
                failure = error
                if isinstance(error, RateLimited):
                    break
                if isinstance(error, Interrupted):
                    outages += 1
                continue
            outages = 0
            if choices := list(_choices(listing, files, capacity)):
                asked = [each for each in choices if each.quantisation in parsed.quantisations]
                offers.append(_most_suitable(asked or choices))
    if failure and not offers:
        raise failure
    return offers


def _matches(hub: Hub, query: Query) -> list[Listing]:
    """List the repositories that may hold a model for the query, most downloaded first."""
    listings: dict[str, Listing] = {}
    for spelling in query.spellings:
        for listing in hub.gguf_repositories(spelling):
            is_valid = _reads_as(listing.id, Reference(listing.id, ""))
            if is_valid and query.matches(listing.id) and _may_be_for_llama_cpp(listing):
                listings[listing.id] = listing
    return sorted(listings.values(), key=lambda listing: listing.downloads, reverse=True)


def _reads_as(name: str, reference: Reference) -> bool:
    """Whether `pull` takes a name, and understands by it what is meant."""
    try:
        return Reference.parse(name) == reference
    except DownloadError:
        return False


def _may_be_for_llama_cpp(listing: Listing) -> bool:
    """Judge by its task, and by the one header that the hub has read, if it has read any."""
    task = listing.pipeline_tag or ""
    header = listing.gguf
    if _OTHER_ENGINES_TASK.search(task):
        return False
    # If that header is a projector's, a model may lie beside it.
    if header is None or header.architecture == "clip" or task == "text-generation":
        return True
    return bool(header.context_length) and header.architecture != "t5encoder"


def _choices(listing: Listing, files: Sequence[HubFile], capacity: Capacity) -> Iterator[Offer]:
    """Offer each of a repository's quantisations, beginning with what `pull` takes unasked."""
    ggufs = [file for file in files if filenames.is_gguf(file.path)]
    models = [file for file in ggufs if not filenames.companion_marker(file.name.name)]
    with suppress(DownloadError):
        models.insert(0, files_to_pull(Reference(listing.id, ""), ggufs)[0])
    # Whole models are named after an importance matrix too.
    models += [file for file in ggufs if filenames.companion_marker(file.name.name) == "imatrix"]
    tags = dict.fromkeys(filenames.tag_of(file.name) or file.path for file in models)
    for tag in list(tags)[:_MOST_QUANTISATIONS]:
        name = f"{listing.id}:{tag}"
        reference = Reference(listing.id, tag)
        if not _reads_as(name, reference):
            continue
        try:
            wanted = files_to_pull(reference, ggufs)
        except DownloadError:
            continue
        size = sum(file.size for file in wanted)
        quantisation = filenames.tag_of(wanted[0].name)
        yield Offer(name, listing.id, quantisation, size, _fit(size, capacity), listing.downloads)


def _fit(size: int, capacity: Capacity) -> Fit:
    """Judge whether weights fit with a working context. With no GPU, to fit in RAM is to fit."""
    size = min(size, 2**62)  # The hub may give any number.
    # With no header to go by, this guess gives 140 kB for Llama 3 8B, which takes 131 kB.
    summary = Summary(cache_per_token=2 * math.isqrt(size))
    needed = bytes_needed(summary, size, _WORKING_CONTEXT)
    if needed <= (capacity.on_gpus or capacity.in_ram):
        return "yes"
    if needed <= capacity.on_gpus + capacity.in_ram:
        return "partly on the CPU"
    return "no"


def _most_suitable(choices: Sequence[Offer]) -> Offer:
    """Choose the usual quantisation, or else the largest usable one that fits, or the smallest."""
    usable = [offer for offer in choices if _bits(offer) >= _FEWEST_USABLE_BITS]
    largest_first = sorted(usable, key=lambda offer: offer.size, reverse=True)
    usual = [offer for offer in [choices[0], *largest_first] if _bits(offer) == _USUAL_BITS]
    if not usual:
        usual = [offer for offer in largest_first if _bits(offer) <= 8]
    for fit in ("yes", "partly on the CPU"):
        for offer in [*usual[:1], *largest_first]:
            if offer.fits == fit:
                return offer
    return min(choices, key=lambda offer: offer.size)


def _bits(offer: Offer) -> int:
    """Give the bits of each weight. A file that names no quantisation counts as unquantised."""
    digits = re.search(r"\d+", offer.quantisation)
    return int(digits[0]) if digits else 16
