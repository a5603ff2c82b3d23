"""Load the secrets and certificates that the site file names for a destination."""

import os
import ssl

from rr_async.service.config.site_file import site_error


def secret_from_environment(variable: str, place: str, meaning: str) -> str:
    if not (secret := os.environ.get(variable)):
        # Not even the name is quoted: it may be a secret, put under the wrong key.
        problem = "the environment variable that it names is empty or not set"
        raise site_error(place, problem, f"Set that to {meaning}.")
    return secret


def tls_context(
    table: str, ca_file: str | None, cert_file: str | None = None, key_file: str | None = None
) -> ssl.SSLContext:
    """This reads files, so call it on a thread."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        problem = f"{ca_file} cannot be loaded ({error.strerror})"
        raise site_error(f"{table}, ca_file", problem, "Give a PEM file of certificates.") from None
    # Python 3.13 would refuse an authority with no key usage, as Mosquitto's manual makes them.
    # The chain and the name are checked all the same.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if cert_file:
        try:
            # Without a password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(cert_file, key_file, password="")
        except OSError as error:
            files = " with ".join(filter(None, (cert_file, key_file)))
            hint = "Give a PEM certificate and its key, which must not be encrypted."
            problem = f"{files} cannot be loaded ({error.strerror})"
            raise site_error(f"{table}, cert_file", problem, hint) from None
    return context
