"""An authorization server for the client credentials grant."""

from base64 import b64decode
from secrets import token_hex
from urllib.parse import parse_qsl, unquote_plus

import jwt

from tests.na_adapter.networks.standins.server import Server, reply, route


class Authorizer(Server):
    def __init__(self, secret=None, public_key=None, **options):
        super().__init__(**options)
        self.secret, self.public_key = secret, public_key
        self.issued, self.forms = set(), []
        self.life_s = 3600

    @route("POST", "/token")
    async def grant(self, call):
        form = dict(parse_qsl(call.raw.decode()))
        self.forms.append(form)
        if "client_assertion" in form:
            checks = {"audience": f"{self.url}/token", "issuer": "line-7", "options": {"require": ["jti", "sub"]}}
            claims = jwt.decode(form["client_assertion"], self.public_key, ["RS256", "ES256"], **checks)
            is_known = claims["exp"] - claims["iat"] <= 300
        else:
            basic = b64decode(call.headers.get("authorization", "").removeprefix("Basic ")).decode().split(":")
            shown = (
                [form["client_id"], form["client_secret"]] if "client_secret" in form else [*map(unquote_plus, basic)]
            )
            is_known = shown == ["line-7", self.secret]
        if form["grant_type"] != "client_credentials" or not is_known:
            return reply(401, {"error": "invalid_client", "error_description": f"you sent {call.raw} {call.headers}"})
        self.issued.add(token := token_hex(16))
        return reply(200, {"access_token": token, "token_type": "Bearer", "expires_in": self.life_s})
