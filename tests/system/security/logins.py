"""For each way to log in to NATS: a server's settings, and the fields of a context that get in and that do not."""

import json
import time
from base64 import urlsafe_b64encode
from secrets import token_bytes, token_hex
from typing import NamedTuple

import nkeys
import trustme


class Login(NamedTuple):
    server: dict
    right: dict
    wrong: dict


def password(directory):
    right = {"user": "robot", "password": f"p@ss, /#\"'{token_hex(8)}"}
    return Login({"authorization": right}, right, right | {"password": token_hex(8)})


def token(directory):
    right = {"token": f"t{token_hex(8)}"}
    return Login({"authorization": right}, right, {"token": token_hex(8)})


def nkey(directory):
    user = key_pair(nkeys.PREFIX_BYTE_USER)
    right = {"nkey": saved(directory / "right.nk", user.seed.decode())}
    wrong = {"nkey": saved(directory / "wrong.nk", key_pair(nkeys.PREFIX_BYTE_USER).seed.decode())}
    return Login({"authorization": {"users": [{"nkey": public(user)}]}}, right, wrong)


def creds(directory):
    operator = key_pair(nkeys.PREFIX_BYTE_OPERATOR)
    system, account, stranger = (key_pair(nkeys.PREFIX_BYTE_ACCOUNT) for _ in range(3))
    limits = dict.fromkeys(("subs", "data", "payload", "conn"), -1)
    storage = dict.fromkeys(("mem_storage", "disk_storage", "streams", "consumer"), -1)
    server = {
        "operator": jwt(operator, operator, type="operator"),
        "system_account": public(system),
        "resolver": "MEMORY",
        "resolver_preload": {
            public(system): jwt(operator, system, type="account", limits=limits),
            public(account): jwt(operator, account, type="account", limits=limits | storage),
        },
    }

    def issued_by(issuer, name):
        user = key_pair(nkeys.PREFIX_BYTE_USER)
        parts = {"NATS USER JWT": jwt(issuer, user, type="user", subs=-1, data=-1, payload=-1)}
        parts["USER NKEY SEED"] = user.seed.decode()
        text = "".join(f"-----BEGIN {what}-----\n{part}\n------END {what}------\n\n" for what, part in parts.items())
        return {"creds": saved(directory / name, text)}

    return Login(server, issued_by(account, "right.creds"), issued_by(stranger, "wrong.creds"))


def jwt_and_seed(directory):
    server, right, wrong = creds(directory)
    return Login(server, *({"user_jwt": (at := f"file://{each['creds']}"), "user_seed": at} for each in (right, wrong)))


def certificate(directory):
    def issued_by(issuer, name):
        issued = issuer.issue_cert(name)
        return {
            "cert": saved(directory / f"{name}.crt", issued.cert_chain_pems[0].bytes().decode()),
            "key": saved(directory / f"{name}.key", issued.private_key_pem.bytes().decode()),
        }

    authority = trustme.CA()
    authority.cert_pem.write_to_path(directory / "server-ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own := directory / "server.pem")
    tls = {"cert_file": str(own), "key_file": str(own), "ca_file": str(directory / "server-ca.pem"), "verify": True}
    trust = {"ca": saved(directory / "ca.pem", authority.cert_pem.bytes().decode())}
    right, wrong = issued_by(authority, "right.test"), issued_by(trustme.CA(), "wrong.test")
    return Login({"tls": tls | {"timeout": 30}}, trust | right, trust | wrong)


def saved(path, text):
    """As Windows saves it."""
    path.write_text(f"{text} \n", encoding="utf-16", newline="\r\n")
    return str(path)


def key_pair(kind):
    return nkeys.from_seed(nkeys.encode_seed(token_bytes(32), kind))


def public(pair):
    return pair.public_key.decode()


def jwt(issuer, subject, **claims):
    def encoded(data):
        return urlsafe_b64encode(data).rstrip(b"=").decode()

    body = {"iat": int(time.time()), "iss": public(issuer), "sub": public(subject), "nats": claims | {"version": 2}}
    signed = ".".join(encoded(json.dumps(part).encode()) for part in ({"typ": "JWT", "alg": "ed25519-nkey"}, body))
    return f"{signed}.{encoded(issuer.sign(signed.encode()))}"
