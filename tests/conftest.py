"""The servers that tests share. Each starts when a test first asks for it."""

import os
import secrets
import sys

import pytest

from tests.support.programs import need_program

NOWHERE = "http://127.0.0.1:9"


def pytest_configure():
    """No test may find the user's own cluster, S3 account, credentials or pretrained models."""
    for name in [name for name in os.environ if name.startswith("AWS_") or name == "RAY_ADDRESS"]:
        del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID="test-access-key",
        AWS_SECRET_ACCESS_KEY="test-secret-key",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_ENDPOINT_URL=NOWHERE,
        HF_HUB_OFFLINE="1",
        HF_HUB_CACHE=os.path.join(os.path.dirname(__file__), "no-such-cache"),
        RAY_AUTH_TOKEN=secrets.token_hex(32),
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL=NOWHERE,
    )
    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """Files that use the session's Ray go last: a command that starts its own must not meet a second one."""
    sharing = {item.path for item in items if "ray_workers" in item.fixturenames}
    items.sort(key=lambda item: item.path in sharing)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = need_program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(scope="session")
def ray_workers(request, tmp_path_factory):
    """`RayWorkers` on an embedded Ray. A command that is called in this process uses the same Ray."""
    from rayforecast.job.operations import ClusterSpec
    from rayforecast.platform.runtime.session import start_workers

    dashboard = any(item.get_closest_marker("dashboard") for item in request.session.items)
    log_file = tmp_path_factory.mktemp("ray") / "ray.log"
    with start_workers(ClusterSpec(workers=2), log_file, dashboard=dashboard) as workers:
        yield workers


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """An `S3Server`, which is also what `s3://` means from here on."""
    from tests.support.s3 import S3Server

    server = S3Server(tmp_path_factory.mktemp("s3"))
    try:
        server.start()
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("AWS_ENDPOINT_URL", server.endpoint)
            yield server
    finally:
        server.close()


@pytest.fixture(params=["local", "s3"])
def any_folder(request, tmp_path):
    """An empty `Folder`, once on a disk and once on S3."""
    from rayforecast.platform.storage.folder import Folder

    return request.getfixturevalue("s3").folder() if request.param == "s3" else Folder(str(tmp_path / "out"))


@pytest.fixture(scope="module")
def cluster(s3):
    """`TwoNodes`, whose nodes know the S3 server."""
    from tests.support.cluster import TwoNodes

    nodes = TwoNodes()
    yield nodes
    nodes.close()
