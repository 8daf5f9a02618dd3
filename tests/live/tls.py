"""A test CA, and the certificates that it issues to proxies and peers."""

import datetime
import ipaddress
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Authority:
    def __init__(self, directory, name="ca"):
        self._directory = directory
        self._name = name
        self._key = ec.generate_private_key(ec.SECP256R1())
        self.path = directory / f"{name}.pem"
        constraints = x509.BasicConstraints(ca=True, path_length=None)
        self.path.write_bytes(self._sign(name, self._key, constraints))

    def issue(self, name, alternative):
        key = ec.generate_private_key(ec.SECP256R1())
        private = key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        path = self._directory / f"{self._name}-{name}.pem"
        path.write_bytes(
            self._sign(name, key, x509.SubjectAlternativeName([alternative])) + private
        )
        return path

    def serve_options(self):
        certificate = self.issue("proxy", x509.IPAddress(ipaddress.ip_address("127.0.0.1")))
        return "--tls-cert", certificate, "--tls-ca", self.path

    def client(self, name):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.load_cert_chain(self.issue(name, x509.DNSName(name)))
        return context

    def _sign(self, subject, key, extension):
        def named(text):
            return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
        builder = x509.CertificateBuilder(
            named(self._name),
            named(subject),
            key.public_key(),
            x509.random_serial_number(),
            now - day,
            now + day,
        )
        # From 3.13 on, Python refuses a chain without all that RFC 5280 requires.
        is_ca = key is self._key
        builder = builder.add_extension(extension, critical=is_ca)
        if is_ca:
            signs_certificates = x509.KeyUsage(*[False] * 5, True, *[False] * 3)
            builder = builder.add_extension(signs_certificates, critical=True)
        for identifier in (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        ):
            builder = builder.add_extension(identifier, critical=False)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(PEM)
