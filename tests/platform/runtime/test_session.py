import os

import pytest

from rayforecast import RayforecastError
from rayforecast.platform.runtime import session


def test_when_ray_cannot_start_then_the_error_says_so_and_why(monkeypatch):
    def too_slow(*arguments, **options):
        raise Exception("The current node timed out during startup.")

    monkeypatch.setattr(session.ray, "init", too_slow)
    with pytest.raises(RayforecastError, match=r"could not start.*very busy.*timed out during startup"):
        session._embed(dashboard=False)


def test_when_ray_is_embedded_then_its_workers_inherit_loopback_for_gloo_and_nccl(monkeypatch):
    inherited = {}
    monkeypatch.setattr(session.ray, "init", lambda *arguments, **options: inherited.update(os.environ))
    session._embed(dashboard=False)
    assert inherited["GLOO_SOCKET_IFNAME"] == inherited["NCCL_SOCKET_IFNAME"] == "lo"
