"""A runtime on a bad day. The real one is in tests/deploy."""

from proxy.engines.launchers.containers import Container, ContainerState


def test_a_runtime_that_does_not_answer_has_not_stopped_the_container(tools):
    tools.add("docker", "#!/bin/sh\nexit 1")
    assert not Container(["docker"], "label=a", remove=False, env={}).end(0, 1)


def test_a_container_that_does_not_exist_is_as_good_as_stopped(tools):
    tools.recorded("docker", {"ps": "other"})
    assert Container(["docker"], "kept", remove=False, env={}).end(0, 1)


def test_nerdctl_gives_no_status_for_a_container_that_never_ran(tools):
    tools.recorded("nerdctl", {"inspect": "abc||0"})
    assert Container(["nerdctl"], "abc", remove=False, env={}).find() == [
        ContainerState("abc", "created", 0)
    ]
