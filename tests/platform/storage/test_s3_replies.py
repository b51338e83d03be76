"""Both S3 clients, pyarrow and boto3, against a server that throttles or has a private certificate."""

import os
import pickle
import subprocess
import sys

import pytest

from rayforecast.data.readers.access import FileAddress, form_of
from rayforecast.errors import StorageError
from rayforecast.platform.storage import retries
from rayforecast.platform.storage.endpoint import s3_settings
from rayforecast.platform.storage.folder import Folder, locate
from rayforecast.platform.storage.swap import swap
from tests.support.scripted_s3 import ScriptedS3
from tests.support.tls import self_signed

FOLDER = Folder("s3://bucket/out")
WRITES = {
    "pyarrow": lambda: FOLDER.write_bytes("file", b"new"),
    "boto3": lambda: swap(FOLDER, "file", lambda _: b"new"),
}
CA_VARIABLES = ["AWS_CA_BUNDLE", "SSL_CERT_FILE", "REQUESTS_CA_BUNDLE"]
each_client = pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)


@pytest.fixture
def plain(monkeypatch):
    monkeypatch.setattr(retries.time, "sleep", lambda _: None)
    with ScriptedS3() as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        yield server


@pytest.fixture
def certificate(tmp_path):
    return self_signed(tmp_path)


@pytest.fixture
def secure(monkeypatch, certificate):
    for name in CA_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with ScriptedS3(*certificate) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        yield server


@each_client
@pytest.mark.parametrize(
    ("status", "code"),
    [
        (429, ""),
        (429, "TooManyRequests"),
        (408, ""),
        (400, "RequestTimeout"),
        (409, "OperationAborted"),
        (400, "KMS.ThrottlingException"),
        (400, "ThrottlingException"),
        (503, "SlowDown"),
        (502, ""),
    ],
)
def test_when_s3_asks_for_patience_then_the_write_is_repeated(plain, write, status, code):
    plain.failures = [(status, code, "later")] * 2
    write()
    assert (plain.failures, plain.objects) == ([], {"/bucket/out/file": b"new"})


@pytest.mark.parametrize("method", ["HEAD", "GET"])
def test_when_a_read_is_throttled_then_it_is_repeated(plain, method):
    plain.objects["/bucket/out/file"] = b"old"
    plain.failing, plain.failures = {method}, [(429, "", "")] * 2
    assert (FOLDER.read_bytes("file"), plain.failures) == (b"old", [])


@each_client
@pytest.mark.parametrize(
    ("status", "code"), [(400, "KMS.DisabledException"), (403, "AccessDenied"), (501, "NotImplemented")]
)
def test_when_a_refusal_will_last_then_it_is_shown_at_once(plain, write, status, code):
    plain.failures = [(status, code, "the server's reason")] * 2
    with pytest.raises(StorageError, match="the server's reason"):
        write()
    assert len(plain.failures) == 1


@pytest.mark.parametrize("size", [3, 5000])
@pytest.mark.parametrize(
    "read", [lambda: FOLDER.read_bytes("file"), lambda: form_of(FileAddress(f"{FOLDER.uri}/file"))]
)
@pytest.mark.parametrize(
    ("refusal", "cause"),
    [
        ((403, "AccessDenied", "Access Denied"), "access is denied. Give"),
        ((403, "AccessDenied", "not authorized to perform: kms:Decrypt"), "encryption key"),
        ((400, "KMS.DisabledException", "the key is disabled"), "encryption key"),
        ((403, "InvalidObjectState", "not valid for the object's storage class"), "archived. Restore"),
    ],
)
def test_when_a_read_is_refused_then_the_cause_is_given_at_once(plain, read, size, refusal, cause):
    plain.objects["/bucket/out/file"] = b"x" * size
    plain.failing, plain.failures = {"GET"}, [refusal] * 3
    with pytest.raises(StorageError, match=cause):
        read()
    assert len(plain.failures) == 1


def test_when_a_short_read_meets_an_outage_then_it_is_repeated(plain):
    plain.objects["/bucket/out/file"] = b"old"
    plain.failing, plain.failures = {"GET"}, [(503, "SlowDown", "later")] * 3
    assert FOLDER.read_bytes("file") == b"old"


def test_when_only_the_output_may_be_written_then_ray_train_can_set_up_its_storage(plain):
    from ray.train import RunConfig

    plain.writable = "/bucket/teams/north/out/"
    system, path = locate("s3://bucket/teams/north/out/work")
    # Ray Train's controller is another process.
    config = RunConfig(name="train", storage_path=path, storage_filesystem=pickle.loads(pickle.dumps(system)))
    assert config.storage_context.experiment_fs_path == f"{path}/train"
    assert plain.objects


@each_client
@pytest.mark.parametrize("variable", CA_VARIABLES)
def test_when_any_usual_variable_names_the_authority_then_both_clients_trust_it(
    secure, certificate, monkeypatch, write, variable
):
    monkeypatch.setenv(variable, str(certificate[0]))
    write()
    assert secure.objects == {"/bucket/out/file": b"new"}


@each_client
def test_when_the_certificate_is_not_trusted_then_the_error_gives_the_remedy(secure, monkeypatch, write):
    with pytest.raises(StorageError, match=r"not trusted.*AWS_CA_BUNDLE"):
        write()
    monkeypatch.setenv("AWS_CA_BUNDLE", "/no/such.pem")
    with pytest.raises(StorageError, match=r"AWS_CA_BUNDLE is /no/such\.pem"):
        write()


@each_client
def test_when_the_user_asks_for_checksums_then_they_are_sent(secure, certificate, monkeypatch, write):
    monkeypatch.setenv("AWS_CA_BUNDLE", str(certificate[0]))
    monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_supported")
    monkeypatch.setattr(retries, "PATIENCE_SECONDS", 1)
    with pytest.raises(StorageError):
        write()
    assert secure.objects == {}


@pytest.mark.parametrize("endpoint", ["", "https://s3.eu-west-1.amazonaws.com"])
def test_when_the_server_is_aws_then_its_checksums_stay_on(monkeypatch, endpoint):
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    assert "AWS_REQUEST_CHECKSUM_CALCULATION" not in s3_settings()


def test_when_a_worker_has_only_the_drivers_settings_then_it_reaches_the_server(
    secure, certificate, monkeypatch
):
    workers_own = {**os.environ, "AWS_ENDPOINT_URL": "http://127.0.0.1:9"}
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate[0]))
    settings = s3_settings()
    assert settings["AWS_REQUEST_CHECKSUM_CALCULATION"] == "when_required"
    assert "test-secret-key" not in settings.values()
    code = "from rayforecast.platform.storage.folder import Folder\n"
    code += f"Folder({FOLDER.uri!r}).write_bytes('file', b'new')"
    subprocess.run([sys.executable, "-c", code], env=workers_own | settings, check=True)
    assert secure.objects == {"/bucket/out/file": b"new"}
