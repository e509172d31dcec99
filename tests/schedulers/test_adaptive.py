from benchmarks.workloads import one_gpu
from schedulers import AdaptiveScheduler, FifoScheduler
from tests.support.world import World


def two_agents(kind, *, pause=0.05, seconds=60, max_hold=120):
    sim, done = one_gpu(kind, max_hold, 0.6), {"a": 0, "b": 0}

    def step(model):
        done[model] += 1
        if sim.time < seconds:
            sim.request(model, 0.2, lambda: sim.at(sim.time + pause, lambda: step(model)))

    for model in done:
        step(model)
    sim.run()
    return sim, done


def test_two_agents_take_turns_rather_than_swap_on_every_request():
    (fifo, slow), (adaptive, quick) = two_agents(FifoScheduler), two_agents(AdaptiveScheduler)
    assert len(adaptive.loads) < len(fifo.loads) / 5
    assert all(quick[model] > 2.5 * slow[model] for model in "ab")


def test_a_turn_lasts_four_round_trips_and_never_more_than_max_hold():
    for max_hold, turn in (120, 4 * 1.2), (2, 2):
        sim, _ = two_agents(AdaptiveScheduler, max_hold=max_hold)
        assert turn < max(sim.waits) <= turn + 2 * 0.6 + 0.2


def test_it_does_not_linger_for_a_follow_up_that_takes_longer_than_swapping():
    fifo, adaptive = (two_agents(kind, pause=5)[0] for kind in (FifoScheduler, AdaptiveScheduler))
    assert adaptive.waits == fifo.waits


def test_it_does_not_linger_for_one_client_that_uses_two_models_in_turn():
    world = World(kind=AdaptiveScheduler)
    for model in "ab" * 10:
        req = world.ask(model)
        assert model in world.swaps
        world.wait(5)
        world.loaded(model)
        world.finish(req)


def in_conversation():
    world = World(kind=AdaptiveScheduler, max_hold=120)
    req = world.ask("a")
    world.wait(10)
    world.loaded("a")
    for _ in range(2):
        world.finish(req)
        world.wait(0.1)
        req = world.serve("a")
    world.finish(req)
    return world


def test_it_learns_within_a_few_requests_and_gives_up_when_no_follow_up_comes():
    world = in_conversation()
    waiter = world.ask("b")
    assert world.scheduler.reason_for(waiter) == "a expects a follow-up"
    world.wait(0.2)
    assert "b" in world.swaps


def test_a_waiter_of_higher_priority_is_not_kept_for_a_follow_up():
    world = in_conversation()
    world.ask("b", priority=1)
    assert "b" in world.swaps
