"""An authorization server for the client credentials grant and CIBA."""

from base64 import b64decode
from collections import defaultdict
from secrets import token_hex
from urllib.parse import parse_qsl, unquote_plus

import jwt

from tests.na_adapter.networks.standins.server import Server, reply, route

CIBA = "urn:openid:params:grant-type:ciba"


class Authorizer(Server):
    def __init__(self, secret=None, public_key=None, **options):
        super().__init__(**options)
        self.secret, self.public_key = secret, public_key
        self.issued, self.forms = set(), []
        self.life_s = 3600
        # CIBA: the login hint of each open request and of each token, and the errors that a hint's next polls get.
        self.requests, self.subjects, self.verdicts = {}, {}, defaultdict(list)
        self.interval_s = 1

    @route("POST", "/bc-authorize")
    async def authorize(self, call):
        form = dict(parse_qsl(call.raw.decode()))
        if not self._knows(call, form):
            return reply(401, {"error": "invalid_client"})
        if "dpv:" not in form.get("scope", ""):
            return reply(400, {"error": "invalid_scope"})
        if not form.get("login_hint", "").startswith(("tel:+", "ipport:")):
            return reply(400, {"error": "invalid_request"})
        self.requests[key := token_hex(16)] = form["login_hint"]
        return reply(200, {"auth_req_id": key, "expires_in": 120, "interval": self.interval_s})

    @route("POST", "/token")
    async def grant(self, call):
        form = dict(parse_qsl(call.raw.decode()))
        self.forms.append(form)
        if not self._knows(call, form) or form["grant_type"] not in ("client_credentials", CIBA):
            return reply(401, {"error": "invalid_client", "error_description": f"you sent {call.raw} {call.headers}"})
        token = token_hex(16)
        if form["grant_type"] == CIBA:
            if (hint := self.requests.get(form["auth_req_id"])) is None:
                return reply(400, {"error": "invalid_grant"})
            if self.verdicts[hint]:
                return reply(400, {"error": self.verdicts[hint].pop(0)})
            self.subjects[token] = self.requests.pop(form["auth_req_id"])
        self.issued.add(token)
        return reply(200, {"access_token": token, "token_type": "Bearer", "expires_in": self.life_s})

    def _knows(self, call, form):
        if "client_assertion" in form:
            checks = {"audience": self.url + call.path, "issuer": "line-7", "options": {"require": ["jti", "sub"]}}
            claims = jwt.decode(form["client_assertion"], self.public_key, ["RS256", "ES256"], **checks)
            is_known = claims["exp"] - claims["iat"] <= 300
        else:
            basic = b64decode(call.headers.get("authorization", "").removeprefix("Basic ")).decode().split(":")
            shown = (
                [form["client_id"], form["client_secret"]] if "client_secret" in form else [*map(unquote_plus, basic)]
            )
            is_known = shown == ["line-7", self.secret]
        return is_known
