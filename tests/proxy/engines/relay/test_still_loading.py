import pytest

from proxy.engines.relay.messages import Collector, ResponseHead
from proxy.engines.relay.still_loading import says_it_is_loading


@pytest.mark.parametrize(
    ("status", "text", "at_first", "later"),
    [
        (503, '{"error": {"message": "Loading model"}}', True, True),
        (503, "Model loading, please wait", True, True),
        (503, "the model is being loaded", True, True),
        (503, '{"error": "Model not loaded yet"}', True, False),
        (503, '{"detail": "not ready"}', True, False),
        (503, "", True, False),
        (500, "Loading model", True, False),
        (503, '{"error": "voice xyz is not ready"}', False, False),
        (503, "the server is overloaded", False, False),
        (500, "error loading model: out of memory", False, False),
        (500, "", False, False),
    ],
)
def test_what_counts_before_and_after_an_engine_has_served(status, text, at_first, later):
    answer = Collector()
    answer.start(ResponseHead(status, []))
    answer.write(text.encode())
    assert [says_it_is_loading(answer, has_served=has) for has in (False, True)] == [
        at_first,
        later,
    ]
