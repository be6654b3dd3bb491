"""Seal or open one payload of docs/reference/sealed-formats.md, from stdin to stdout.

The script keeps no state. So it has no replay window, and pins neither the group's id nor the bundle's
version: it accepts a replayed payload, and any bundle that the owner ever signed for this member and group
name. Each seal draws a new sender id, of which a publisher may use 1,024 on one topic.
"""

import argparse
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cbor2
from cryptography import x509
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.ciphers.aead import AESCCM, AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

Aead = AESCCM | AESGCM | ChaCha20Poly1305

# The cipher, the key length and the nonce length of each COSE algorithm.
ALGORITHMS: dict[int, tuple[Callable[[bytes], Aead], int, int]] = {
    10: (lambda key: AESCCM(key, tag_length=8), 16, 13),
    1: (AESGCM, 16, 12),
    24: (ChaCha20Poly1305, 32, 12),
}
ES256 = cbor2.dumps({1: -7})
ECDSA = ec.ECDSA(hashes.SHA256())


class Refused(Exception):
    """An input that must not be used, with the reason."""


def require(condition: bool, reason: str) -> None:
    if not condition:
        raise Refused(reason)


def decode(data: bytes, reason: str) -> Any:
    """Decode one item. Encoding it again exposes trailing bytes, repeated keys and longer forms."""
    try:
        item = cbor2.loads(data)
        require(cbor2.dumps(item) == data, reason)
    except cbor2.CBORError:
        raise Refused(reason) from None
    return item


def same(a: object, b: object) -> bool:
    """Compare as CBOR, since Python holds 1, 1.0 and True equal. The order of a map's keys is free."""
    return cbor2.dumps(a, canonical=True) == cbor2.dumps(b, canonical=True)


def hkdf(secret: bytes, info: list[object], length: int) -> bytes:
    return HKDF(hashes.SHA256(), length, salt=None, info=cbor2.dumps(info)).derive(secret)


def public_key(encoded: bytes) -> ec.EllipticCurvePublicKey:
    return ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), encoded)


def point(key: object) -> bytes:
    """Return a P-256 public key as an uncompressed point."""
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP256R1):
        raise Refused("a key is not on P-256")
    return key.public_bytes(serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint)


def sign(key: ec.EllipticCurvePrivateKey, signed: list[object]) -> bytes:
    """Sign the CBOR encoding of `signed`, and return r and s side by side, as COSE has them."""
    r, s = utils.decode_dss_signature(key.sign(cbor2.dumps(signed), ECDSA))
    return r.to_bytes(32) + s.to_bytes(32)


def verify(signer: bytes, signature: bytes, signed: list[object], reason: str) -> None:
    require(len(signature) == 64, reason)
    der = utils.encode_dss_signature(int.from_bytes(signature[:32]), int.from_bytes(signature[32:]))
    try:
        public_key(signer).verify(der, cbor2.dumps(signed), ECDSA)
    except InvalidSignature:
        raise Refused(reason) from None


def additional_data(protected: bytes) -> bytes:
    """Return COSE's Enc_structure, which the cipher authenticates."""
    return cbor2.dumps(["Encrypt0", protected, b""])


def countersigned(protected: bytes, ciphertext: bytes) -> list[object]:
    """Return the structure that a publisher signs."""
    return ["CounterSignature", protected, ES256, b"", ciphertext]


def verify_bundle(data: bytes, owner: bytes) -> Any:
    """Return the map in a bundle that the owner has signed."""
    malformed = "the bundle is malformed"
    match decode(data, malformed):
        case cbor2.CBORTag(tag=18, value=[protected, unprotected, bytes(payload), bytes(signature)]):
            require(protected == ES256 and unprotected == {}, malformed)
            verify(owner, signature, ["Signature1", ES256, b"", payload], "the bundle is not the owner's")
            return cbor2.loads(payload)
    raise Refused(malformed)


@dataclass(frozen=True)
class Member:
    """A device's private key, and what its bundle says of the group."""

    private: ec.EllipticCurvePrivateKey
    group_id: bytes
    alg: int
    sender: bytes | None
    publishers: dict[bytes, bytes]  # Public keys by sender.
    secrets: dict[bytes, bytes]  # By kid, oldest first.

    @staticmethod
    def load(identity: Path, owner_cert: Path, group: str, bundle_file: Path) -> "Member":
        """Verify the member's bundle, and unwrap the group's secrets from it."""
        cert = x509.load_pem_x509_certificate((identity / "cert.pem").read_bytes())
        name = cert.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)[0].value
        member_key = point(cert.public_key())
        private = serialization.load_pem_private_key((identity / "key.pem").read_bytes(), None)
        if not isinstance(private, ec.EllipticCurvePrivateKey) or point(private.public_key()) != member_key:
            raise Refused("key.pem is not the key of cert.pem")

        owner = point(x509.load_pem_x509_certificate(owner_cert.read_bytes()).public_key())
        bundle = verify_bundle(bundle_file.read_bytes(), owner)
        member, alg = bundle["member"], bundle["alg"]
        require(bundle["kind"] == "coapost-v1 bundle", "the bundle is of another kind")
        require(bundle["group"] == group, "the bundle is for another group")
        require((member["name"], member["key"]) == (name, member_key), "the bundle is for another member")
        require(alg in ALGORITHMS, "the bundle's algorithm is unknown")

        cipher, key_length, nonce_length = ALGORITHMS[alg]
        shared = private.exchange(ec.ECDH(), public_key(bundle["ephemeral"]))
        key = hkdf(shared, ["coapost-v1 wrap", bundle["id"], bundle["ephemeral"], member_key], key_length)
        keys = cbor2.loads(cipher(key).decrypt(bytes(nonce_length), bundle["wrapped"], additional_data(b"")))
        require(bool(keys), "this member was removed from the group")
        publishers = {entry["sender"]: entry["key"] for entry in bundle["publishers"]}
        secrets = {entry["kid"]: entry["secret"] for entry in keys}
        return Member(private, bundle["id"], alg, bundle["sender"], publishers, secrets)

    def cipher_and_nonce(self, topic: str, kid: bytes, sender_id: bytes, piv: bytes) -> tuple[Aead, bytes]:
        """Derive the topic's key from the secret `kid`, and the nonce from the sender id and the Partial
        IV.
        """
        cipher, key_length, nonce_length = ALGORITHMS[self.alg]
        context = ["coapost-v1", self.group_id, kid, self.alg, topic.split("/")]
        key = hkdf(self.secrets[kid], [*context, "Key", key_length], key_length)
        base_iv = hkdf(self.secrets[kid], [*context, "IV", nonce_length], nonce_length)
        padded = bytes([len(sender_id)]) + sender_id.rjust(nonce_length - 6, b"\0") + piv.rjust(5, b"\0")
        return cipher(key), bytes(a ^ b for a, b in zip(padded, base_iv, strict=True))

    def seal(self, topic: str, plaintext: bytes) -> bytes:
        """Encrypt `plaintext` under the newest secret, and sign the result."""
        if self.sender is None:
            raise Refused("this member is no publisher")
        require(self.alg != 10 or len(plaintext) <= 0xFFFF, "AES-CCM-16-64-128 seals at most 65,535 bytes")
        kid = list(self.secrets)[-1]
        sender_id = self.sender + os.urandom(4)
        piv = b"\0"
        # The COSE header labels are 1 alg, 3 content type, 4 kid, 6 Partial IV and 11 countersignature.
        protected = cbor2.dumps({1: self.alg, 3: 0})
        cipher, nonce = self.cipher_and_nonce(topic, kid, sender_id, piv)
        ciphertext = cipher.encrypt(nonce, plaintext, additional_data(protected))
        signature = sign(self.private, countersigned(protected, ciphertext))
        unprotected = {4: kid, 6: piv, 11: [ES256, {4: sender_id}, signature]}
        return cbor2.dumps(cbor2.CBORTag(16, [protected, unprotected, ciphertext]))

    def open(self, topic: str, data: bytes) -> bytes:
        """Check a sealed payload's form and signature, and return its plaintext."""
        match decode(data, "malformed"):
            case cbor2.CBORTag(tag=16, value=[bytes(protected), Mapping() as headers, bytes(ciphertext)]):
                header = decode(protected, "malformed")
            case _:
                raise Refused("malformed")
        match header, headers:
            case (
                {1: int(alg), 3: int(content_format)},
                {4: bytes(kid), 6: bytes(piv), 11: [_, {4: bytes(sender_id)}, bytes(signature)]},
            ):
                expected = {4: kid, 6: piv, 11: [ES256, {4: sender_id}, signature]}
                require(same(headers, expected), "malformed")
                require(same(header, {1: int(alg), 3: int(content_format)}), "malformed")
            case _:
                raise Refused("malformed")
        require(alg == self.alg and 0 <= content_format <= 0xFFFF, "malformed")
        require(len(kid) <= 32 and len(sender_id) == 6, "malformed")
        require(len(piv) == 1 or (1 < len(piv) <= 5 and piv[0] != 0), "malformed")
        require(kid in self.secrets, "unknown key")
        require(sender_id[:2] in self.publishers, "bad signature")
        verify(
            self.publishers[sender_id[:2]], signature, countersigned(protected, ciphertext), "bad signature"
        )
        cipher, nonce = self.cipher_and_nonce(topic, kid, sender_id, piv)
        return cipher.decrypt(nonce, ciphertext, additional_data(protected))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["open", "seal"])
    parser.add_argument("identity_dir", type=Path, help="the directory with cert.pem and key.pem")
    parser.add_argument("owner_cert", type=Path, help="the certificate of the group's owner")
    parser.add_argument("group", help="the group's name")
    parser.add_argument("bundle_file", type=Path, help="the value of $keys/GROUP/DEVICE")
    parser.add_argument("topic", help="the path below /ps without percent-encoding, such as health/t1/pulse")
    args = parser.parse_args()
    try:
        require(all(args.topic.split("/")), "the topic has an empty segment")
        member = Member.load(args.identity_dir, args.owner_cert, args.group, args.bundle_file)
        action = member.open if args.action == "open" else member.seal
        output = action(args.topic, sys.stdin.buffer.read())
    except InvalidTag:
        sys.exit("not authentic")
    except (Refused, OSError) as error:
        sys.exit(str(error))
    except (cbor2.CBORError, LookupError, TypeError, ValueError) as error:
        sys.exit(f"unusable input: {error!r}")
    sys.stdout.buffer.write(output)


if __name__ == "__main__":
    main()
