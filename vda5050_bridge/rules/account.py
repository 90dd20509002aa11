"""What the Broker holds for one vehicle, as far as its answers have shown."""

from capbroker import Commitment
from vda5050_bridge.names import key_of, split_key

# Only an order that the vehicle is still on, or that is sent again late, is asked about.
_ORDERS_KEPT = 64


class Account:
    def __init__(self, agent: str) -> None:
        self.agent = agent
        self.live: dict[str, Commitment] = {}
        # By the key of an order's first commitment: the last attempt that is known to have ended.
        self._spent: dict[str, int] = {}

    def note(self, commitment: Commitment) -> None:
        if not commitment.state.ended:
            self.live[commitment.commitment_id] = commitment
            return
        self.live.pop(commitment.commitment_id, None)
        key, attempt = split_key(commitment.idempotency_key)
        self._spent[key] = max(attempt, self._spent.pop(key, 0))
        if len(self._spent) > _ORDERS_KEPT:
            del self._spent[next(iter(self._spent))]

    def for_order(self, key: str) -> Commitment | None:
        return next((each for each in self.live.values() if split_key(each.idempotency_key)[0] == key), None)

    def attempts(self, order_id: str) -> int:
        return self._spent.get(key_of(order_id), 0)

    def next_id(self, order_id: str) -> str:
        """An ID is given up only once its commitment is seen to have ended, so a lost answer doubles nothing."""
        return f"{self.agent}.{key_of(order_id, self.attempts(order_id) + 1)}"
