"""The Broker: the paper's six components, the pure rules that use them, and the service around them."""
