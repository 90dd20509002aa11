def assert_one_line(result, *words):
    """The command failed with one line on standard error, which holds these words, and printed nothing else."""
    assert (result.returncode, result.stdout) == (1, ""), result.stderr
    [line] = result.stderr.splitlines()
    for word in words:
        assert str(word) in line


def assert_tells_the_story(output):
    assert "pending -> committed -> active -> recovering -> active -> released" in output
    assert output.count(" cap_change ") == 1
    for word in ("(duplicate)", "illegal_transition", "stale_envelope", "video-4k applied", "video-hd applied"):
        assert word in output
