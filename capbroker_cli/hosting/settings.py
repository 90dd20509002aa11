"""The settings file, which the Broker and the adapter share."""

from pydantic import field_validator

from broker.model.settings import AgentLimits, AgentPattern, BrokerSettings
from capbroker_cli.files.loading import File
from capbroker_schemas.fields import Request, Token
from na_adapter.settings import DomainSettings
from vda5050_bridge.settings import FleetSettings


class Settings(Request):
    broker: BrokerSettings = BrokerSettings()
    domains: dict[Token, DomainSettings] = {"default": DomainSettings()}
    agents: dict[AgentPattern, AgentLimits] = {}
    # Only `capbroker vda5050` acts on it, but one file may serve all.
    vda5050: FleetSettings | None = None

    @field_validator("domains")
    @classmethod
    def _at_least_one(cls, domains: dict[str, DomainSettings]) -> dict[str, DomainSettings]:
        return domains or {"default": DomainSettings()}


def load_settings(path: str | None) -> Settings:
    return Settings() if path is None else File(path).load_toml(Settings)
