"""Dask's TLS settings, with certificates made on the spot."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PREFIX = "DASK_DISTRIBUTED__COMM__"


def tls_environment(folder, name):
    """A self-signed certificate, which serves as the authority and for every role."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    day = timedelta(days=1)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(x509.BasicConstraints(True, None), True).sign(key, hashes.SHA256())
    pem, cert_file, key_file = serialization.Encoding.PEM, folder / f"{name}.pem", folder / f"{name}.key"
    cert_file.write_bytes(certificate.public_bytes(pem))
    key_file.write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    env = {f"{PREFIX}REQUIRE_ENCRYPTION": "True", f"{PREFIX}TLS__CA_FILE": str(cert_file)}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        env |= {f"{PREFIX}TLS__{role}__CERT": str(cert_file), f"{PREFIX}TLS__{role}__KEY": str(key_file)}
    return env
