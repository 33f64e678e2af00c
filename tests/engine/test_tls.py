import datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from bcdf.engine.launch import ClusterLostError, ClusterOptions, open_engine
from bcdf.errors import ClusterError, InputError
from tests.engine import work
from tests.engine.processes import Cluster


def credentials(folder, name):
    """A new authority, and a certificate that it signed."""
    authority_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)

    def certificate(subject, owner):
        names = [x509.Name.from_rfc4514_string(f"CN={text}") for text in (name, subject)]
        signs = owner is authority_key
        return (
            x509.CertificateBuilder(
                *names, owner.public_key(), x509.random_serial_number(), now - day, now + day
            )
            .add_extension(x509.BasicConstraints(signs, None), critical=True)
            .add_extension(x509.KeyUsage(True, *[False] * 4, signs, *[False] * 3), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(owner.public_key()), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()), False
            )
            .sign(authority_key, hashes.SHA256())
            .public_bytes(serialization.Encoding.PEM)
        )

    contents = {
        "tls_ca": certificate(name, authority_key),
        "tls_cert": certificate("member", key),
        "tls_key": key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ),
    }
    for option, content in contents.items():
        (folder / f"{name}-{option}.pem").write_bytes(content)
    return {option: str(folder / f"{name}-{option}.pem") for option in contents}


@pytest.fixture
def ours(tmp_path):
    return credentials(tmp_path, "ours")


@pytest.fixture
def theirs(tmp_path):
    return credentials(tmp_path, "theirs")


@pytest.mark.slow
def test_only_the_right_certificate_is_let_in(tmp_path, ours, theirs):
    with Cluster(tmp_path, tls=ours) as cluster:
        cluster.add_workers(1)
        bare = cluster.address.removeprefix("tls://")
        with pytest.raises(ClusterError, match="refused this client's certificate") as caught:
            open_engine(ClusterOptions(scheduler=bare, **{**theirs, "tls_ca": ours["tls_ca"]}))
        assert not isinstance(caught.value, ClusterLostError)
        with pytest.raises(ClusterError, match=r"a certificate that cluster\.tls_ca does not accept"):
            open_engine(ClusterOptions(scheduler=bare, **theirs))
        with pytest.raises(ClusterError, match="If it uses TLS"):
            open_engine(ClusterOptions(scheduler=bare, timeout=0.5))
        with open_engine(ClusterOptions(scheduler=cluster.address, **ours)) as engine:
            assert engine.reduce(work.IllConditioned(), work.sums).tobytes() == work.expected(
                work.IllConditioned()
            )


@pytest.mark.slow
def test_a_scheduler_with_no_tls_is_not_used_when_tls_is_asked_for(cluster, ours):
    with pytest.raises(ClusterError, match="does not use TLS"):
        open_engine(ClusterOptions(scheduler=cluster.address.replace("tcp", "tls"), **ours))


@pytest.mark.slow
def test_local_workers_use_the_certificates(ours):
    with open_engine(ClusterOptions(workers=1, **ours)) as engine:
        assert [address[:6] for address in engine.client.nthreads()] == ["tls://"]
        assert engine.reduce(work.IllConditioned(), work.sums).tobytes() == work.expected(
            work.IllConditioned()
        )


def test_unusable_files_are_refused_by_key(ours, theirs):
    with pytest.raises(InputError, match="its own key"):
        open_engine(ClusterOptions(workers=1, **{**ours, "tls_key": theirs["tls_key"]}))
    with pytest.raises(InputError, match=r"cluster\.tls_ca: .* is not a readable PEM certificate"):
        open_engine(ClusterOptions(workers=1, **{**ours, "tls_ca": ours["tls_key"]}))
