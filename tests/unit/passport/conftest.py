import pytest

from tests.live.certificate_server import CertificateServer


@pytest.fixture
def server():
    with CertificateServer() as running:
        yield running
