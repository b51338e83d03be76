"""A certificate for the HTTPS servers that tests start."""

import subprocess

from tests.support.programs import need_program


def self_signed(folder, address="127.0.0.1"):
    """The paths of a new certificate for an IP address, and of its key. It is its own authority."""
    need_program("openssl")
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = ["-subj", "/CN=test", "-addext", f"subjectAltName=IP:{address}"]
    subprocess.run(
        [*command.split(), *names, "-out", certificate, "-keyout", key], check=True, capture_output=True
    )
    return certificate, key
