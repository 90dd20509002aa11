"""The Broker. Each floor imports only from those below it.

service.py  wires the parts together
writer/     notification_manager.py (Notification Manager) and state_synchronizer.py (State Synchronizer)
door/       takes requests, and hands verdicts back
metrics.py  counts what was decided
store/      SQL: commitment_repository.py (Commitment Repository)
rules/      pure decisions: admission_controller.py (Admission Controller), envelope_validator.py (Envelope Validator)
            and lifecycle_manager.py (Lifecycle Manager). Start reading at decide.py
model/      the record of a commitment, its inputs, and its messages
"""
