"""Which NATS to use, and as whom: from the variables and contexts of the `nats` command."""

import json
import os
import re
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import BaseModel, ValidationError

from capbroker.text import Unreadable, read_text

DEFAULT_URL = "nats://127.0.0.1:4222"

# The `nats` command has the last two as flags alone.
_VARIABLES = {
    "user": "NATS_USER",
    "password": "NATS_PASSWORD",
    "token": "NATS_TOKEN",
    "creds": "NATS_CREDS",
    "nkey": "NATS_NKEY",
    "user_jwt": "NATS_JWT",
    "user_seed": "NATS_SEED",
    "cert": "NATS_CERT",
    "key": "NATS_KEY",
    "ca": "NATS_CA",
    "inbox_prefix": "NATS_INBOX_PREFIX",
    "jetstream_domain": "NATS_JS_DOMAIN",
}
_IDENTITIES = ("user", "token", "creds", "nkey", "user_jwt")
_NOBODY = dict.fromkeys((*_IDENTITIES, "password", "user_seed"), "")
_UNSUPPORTED = ("nsc", "socks_proxy", "windows_cert_store")
# Else a part of a password with a bare comma or slash would be taken for a host, and looked up as one.
_SERVER = r"\w+://([^/?#\[\]]*@)?([\w.-]+|\[[\w:.%]+\])(:\d*)?/?|wss?://([^/?#\[\]]*@)?[^@]+"


class BadContext(Exception):
    """The message says which variable or file is wrong, and quotes no secret."""


class OwnServer(str):
    """The URL of a server that this process has started. No variable or context is meant for it."""


class Context(BaseModel):
    """What a context's file holds, under its names. A field that is not set is empty."""

    url: str = ""
    user: str = ""
    password: str = ""
    token: str = ""
    creds: str = ""
    nkey: str = ""
    user_jwt: str = ""
    user_seed: str = ""
    cert: str = ""
    key: str = ""
    ca: str = ""
    tls_first: bool = False
    inbox_prefix: str = ""
    jetstream_domain: str = ""
    nsc: str = ""
    socks_proxy: str = ""
    windows_cert_store: str = ""

    # For messages: the context that was used, or that was left out as it names other servers.
    name: str = ""
    left_out: str = ""
    from_variables: frozenset[str] = frozenset()

    def __repr_args__(self) -> list[tuple[str, str]]:
        return [("name", self.name)]

    @property
    def servers(self) -> list[str]:
        return _servers(self.url)

    @property
    def identity(self) -> str | None:
        """The field that says who connects. Of several, the `nats` command takes the same one."""
        return next((field for field in ("user", "creds", "nkey", "user_jwt", "token") if getattr(self, field)), None)

    def source(self, field: str) -> str:
        return _VARIABLES[field] if field in self.from_variables else f"`{field}` of the context {self.name!r}"


def resolve(url: str | None = None, name: str | None = None) -> Context:
    """The variables lie over the context. A context that the caller names stands alone."""
    if isinstance(url, OwnServer) and not name:
        return Context(url=url)
    variables = {} if name else os.environ
    url = url or variables.get("NATS_URL")
    context = _load(name or variables.get("NATS_CONTEXT"), url)
    if url and context.url and not _addresses(url) <= _addresses(context.url):
        context = Context(left_out=context.name)
    for field in _UNSUPPORTED:
        if getattr(context, field):
            raise BadContext(f"{context.source(field)} is not supported; use a context without it")

    given = {field: value for field, variable in _VARIABLES.items() if (value := variables.get(variable))}
    changes = (_NOBODY if given.keys() & _IDENTITIES else {}) | given | {"url": url or context.url or DEFAULT_URL}
    if "@" in changes["url"]:
        if not all(re.fullmatch(_SERVER, server) for server in _servers(changes["url"])):
            raise BadContext("the NATS URL is malformed; percent-encode its password, or use NATS_PASSWORD")
        changes |= _NOBODY
    context = context.model_copy(update=changes | {"from_variables": frozenset(given)})
    if not re.fullmatch(r"[^\s.*>]*", context.jetstream_domain):
        raise BadContext(f"{context.source('jetstream_domain')}: write the domain's name alone, such as hub")
    return context


def without_secrets(url: str) -> str:
    # A password that was not percent-encoded may hold a comma, so only a scheme is sure to begin another server.
    servers = re.split(r",(?=\s*[\w+.-]+://)", re.sub(r"(password=)[^&]*", r"\1...", url))
    return ",".join(re.sub(r"(?s)^(\s*[\w+.-]+://)?.*@", r"\1", server) for server in servers)


def _load(name: str | None, url: str | None) -> Context:
    if name == "":  # NATS_CONTEXT is set and empty, which asks for none.
        return Context()
    folder = Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "nats")
    if name:
        return _read(name, Path(name) if name.lower().endswith(".json") else folder / "context" / f"{name}.json")
    try:
        selected = read_text(folder / "context.txt").strip()
        return _read(selected, folder / "context" / f"{selected}.json") if selected else Context()
    except Unreadable:
        return Context()
    except BadContext:
        if url:  # Whoever names a server is not held up by a broken context that they never mentioned.
            return Context()
        raise


def _read(name: str, path: Path) -> Context:
    try:
        fields = json.loads(read_text(path))
        context = Context.model_validate(fields | {"name": name, "left_out": "", "from_variables": ()})
    except Unreadable as error:
        problem = str(error)
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno}: is not JSON"
    except ValidationError as error:
        problem = f"`{error.errors()[0]['loc'][0]}` has the wrong type"
    except (TypeError, ValueError, RecursionError):
        problem = "is not a JSON object"
    else:
        return context
    raise BadContext(f"the NATS context {name!r} in {path}: {problem}")


def _servers(url: str) -> list[str]:
    servers = (server.strip() for server in url.split(","))
    return [server if "://" in server else f"nats://{server}" for server in servers]


def _addresses(url: str) -> set[tuple[str, str | None, int]]:
    """With the scheme, so that what is meant for tls:// never goes out in the clear."""
    try:
        parts = [urlsplit(server) for server in _servers(url)]
        return {(each.scheme, _host(each.hostname), each.port or 4222) for each in parts}
    except ValueError:
        return {(url, None, 0)}


def _host(name: str | None) -> str | None:
    return "127.0.0.1" if name == "localhost" else name
