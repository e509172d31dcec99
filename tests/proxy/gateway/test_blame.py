import pytest

from proxy.core.errors import Blame
from proxy.engines.relay.messages import ResponseHead
from proxy.gateway.blame import blame_for


@pytest.mark.parametrize("is_from_a_peer", [False, True])
@pytest.mark.parametrize(
    ("status", "plain", "with_retry_after"),
    [
        (200, None, None),
        (307, Blame.REQUEST, Blame.REQUEST),
        (400, Blame.REQUEST, Blame.REQUEST),
        (501, Blame.REQUEST, Blame.REQUEST),
        (408, Blame.UNCLEAR, Blame.AWAY),
        (500, Blame.UNCLEAR, Blame.AWAY),
        (504, Blame.UNCLEAR, Blame.AWAY),
        (502, Blame.UNAVAILABLE, Blame.AWAY),
        (503, Blame.UNAVAILABLE, Blame.AWAY),
        (429, Blame.AWAY, Blame.AWAY),
    ],
)
def test_an_answer_is_judged_by_its_status_and_its_plea_for_a_pause(
    status, plain, with_retry_after, is_from_a_peer
):
    assert blame_for(ResponseHead(status, []), is_from_a_peer=is_from_a_peer) is plain
    pleading = ResponseHead(status, [(b"Retry-After", b"1")])
    assert blame_for(pleading, is_from_a_peer=is_from_a_peer) is with_retry_after


@pytest.mark.parametrize("status", [401, 403, 404])
def test_only_a_peer_can_lose_our_key_or_its_model(status):
    assert blame_for(ResponseHead(status, []), is_from_a_peer=True) is Blame.PERMANENT
    assert blame_for(ResponseHead(status, []), is_from_a_peer=False) is Blame.REQUEST
