"""The client for a program without asyncio, such as a ROS 2 node. Each call blocks, and any thread may make it."""

from capbroker.sync.client import Client
from capbroker.sync.stream import Stream
from capbroker.sync.workflow import Workflow

__all__ = ["Client", "Stream", "Workflow"]
