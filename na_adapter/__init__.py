"""The Network Agent: books capacity over time, publishes envelopes, and drives a network.

service.py, domain.py, dispatcher.py, enforcer.py  the wiring, from a process down to one flow's network calls
desk.py, publisher.py  a domain's answers to requests, and its envelopes
upkeep.py, watch.py  the look-ups of sessions between commands
outlook/    what the network says that it can carry
store/      SQL, the loader that reads it at the start, and the journal that commits before anything is sent
drivers/    one for each kind of network
transport/  HTTP, credentials and callbacks
rules/      pure decisions, with no I/O and no clock. Start reading at network_agent.py
"""
