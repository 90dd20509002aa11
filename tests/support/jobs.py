"""Starting a workflow, and conditions for `Workflow.until`."""

from capbroker import State


async def started(client, trajectory, agent="robot", key="job"):
    """Returns once the network has applied the first phase."""
    job = await client.submit(trajectory, agent=agent, key=key)
    await job.start()
    await job.applied()
    return job


def recovering(commitment):
    return commitment.state is State.RECOVERING


def running_on(profile):
    return lambda commitment: commitment.state is State.ACTIVE and commitment.enforcement.profile == profile
