from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from proxy.config.model_schema import Batching
from proxy.gateway.embeddings.batcher import Batcher, Order
from proxy.gateway.embeddings.spreading import plan
from proxy.gateway.embeddings.vectors import apportion

SETTINGS = Batching(maxSize=4, maxDelay=1, maxQueue=20, maxPerClient=10)


def sizes(batches):
    return [sum(part.size for part in batch) for batch in batches]


def test_a_batch_leaves_when_full_when_due_or_when_an_instance_is_idle():
    batcher = Batcher(SETTINGS)
    batcher.admit(Order("lane", "x", 1, arrival=0))
    assert sizes(batcher.take(0, instances=1)) == [1]
    batcher.admit(Order("lane", "x", 6, arrival=0))
    assert sizes(batcher.take(0, instances=1)) == [4]
    assert (batcher.take(0.9, 1), batcher.next_due()) == ([], 1)
    assert sizes(batcher.take(1, instances=1)) == [2]


def test_behind_a_backlog_a_batch_fills_rather_than_queue_at_the_engine():
    batcher, out = Batcher(SETTINGS), []
    for now in range(0, 12, 2):
        batcher.admit(Order("lane", "x", 1, arrival=now))
        out += batcher.take(now + 1, instances=1)
    assert sizes(out) == [1, 1, 1]
    batcher.done(out[0])
    assert sizes(batcher.take(12, instances=1)) == [3]


def test_a_clients_abandoned_inputs_count_until_the_engine_is_done_with_them():
    batcher, order = Batcher(SETTINGS), Order("lane", "x", 4, arrival=0)
    batcher.admit(order)
    (batch,) = batcher.take(0, 1)
    order.closed = True
    assert batcher.admit(Order("lane", "x", 7, 0)) == "maxPerClient"
    batcher.done(batch)
    assert batcher.admit(Order("lane", "x", 7, 0)) is None


STEPS = st.one_of(
    st.tuples(st.just("admit"), st.sampled_from("pq"), st.sampled_from("xy"), st.integers(1, 12)),
    st.tuples(st.just("wait"), st.sampled_from([0.1, 1]), st.integers(1, 2)),
    st.tuples(st.sampled_from(["abandon", "done"]), st.integers(0, 50)),
)


@given(st.lists(STEPS, max_size=60))
def test_each_input_is_sent_once_with_its_own_kind_and_within_the_bounds(steps):
    batcher, now, orders, open_batches, sent = Batcher(SETTINGS), 0, [], [], Counter()
    for kind, *details in [*steps, *[("done", 0), ("wait", 1, 1)] * 25]:
        instances = 1
        if kind == "admit":
            order = Order(*details, arrival=now)
            orders += [] if batcher.admit(order) else [order]
        elif kind == "wait":
            now, instances = now + details[0], details[1]
        elif kind == "abandon" and orders:
            orders[details[0] % len(orders)].closed = True
        elif kind == "done" and open_batches:
            batcher.done(open_batches.pop(details[0] % len(open_batches)))
        for batch in batcher.take(now, instances):
            assert 0 < sum(part.size for part in batch) <= SETTINGS.max_size
            assert len({part.order.lane for part in batch}) == 1
            assert not any(part.order.closed for part in batch)
            sent.update((part.order, n) for part in batch for n in range(part.start, part.stop))
            open_batches.append(batch)
        assert batcher.open_inputs <= SETTINGS.max_queue
        assert batcher.next_due() > now

    assert set(sent.values()) <= {1}
    assert {
        (order, n) for order in orders if not order.closed for n in range(order.size)
    } <= sent.keys()
    for batch in open_batches:
        batcher.done(batch)
    assert (batcher.open_inputs, batcher.open_batches) == (0, {})


@given(st.integers(0, 10**6), st.lists(st.integers(1, 1000), min_size=1))
def test_shares_sum_to_the_total_and_follow_the_weights(total, weights):
    shares = apportion(total, weights)
    assert sum(shares) == total
    assert all(abs(s - total * w / sum(weights)) < 1 for s, w in zip(shares, weights, strict=True))


@given(
    st.integers(1, 200), st.lists(st.lists(st.integers(1, 20), min_size=2, max_size=2).map(sorted))
)
def test_any_number_of_inputs_is_spread_within_the_ranges(count, ranges):
    ranges = [*ranges, [1, 1]]
    pieces = plan(0, count, dict(enumerate(ranges)))
    assert [n for _, start, size in pieces for n in range(start, start + size)] == [*range(count)]
    assert all(ranges[index][0] <= size <= ranges[index][1] for index, _, size in pieces)
