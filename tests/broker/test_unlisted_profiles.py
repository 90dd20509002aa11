"""A refusal tells a misspelt profile from one that a drop has left no room for."""

import pytest

from capbroker import Code
from tests.support.samples import filming
from tests.support.waiting import eventually


@pytest.mark.parametrize(("profile", "remedy"), [("video-4k", "cannot carry it now"), ("video4k", "its spelling")])
async def test_the_refusal_says_which(stack, profile, remedy):
    client = stack.client

    async def is_unlisted():
        return all("video-4k" not in each.profiles for each in (await client.envelope("default")).segments)

    await client.set_capacity({"uplink_mbps": 3})
    await eventually(is_unlisted)
    phases = [{"name": "film", "profile": profile, "duration_s": 5}]
    error = (await client.send("robot.job", "submit", filming() | {"phases": phases})).error
    assert error.code is Code.NOT_SUPPORTABLE
    assert remedy in error.message
