"""What to ask of the Broker, as pure functions of what a vehicle has said and what the Broker holds."""
