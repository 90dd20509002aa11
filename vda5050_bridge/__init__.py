"""An Industrial Agent for a fleet that speaks VDA 5050. It listens on MQTT, and uses the Broker through the client.

`bridge.py` hands each message from `mqtt.py` to its vehicle's `follower.py`, which asks the Broker for whatever
`rules/` says is missing. `names.py` spells the fleet's IDs as ours, and back.
"""
