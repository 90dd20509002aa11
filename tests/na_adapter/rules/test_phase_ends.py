"""The ends of running phases are kept in a heap, which is pruned of those that ended early."""

from tests.support.cell import Cell


def test_a_phase_overruns_however_many_others_have_come_and_gone(monkeypatch):
    monkeypatch.setattr("na_adapter.rules.phase_ends._MIN_PRUNED", 1)
    cell = Cell()
    for key, seconds in {"long": 300, "short": 100, "extended": 50}.items():
        cell.do(key, "activate", (seconds, "telemetry"))
    cell.do("extended", "switch", (200, "telemetry"))
    for number in range(20):
        assert cell.do(f"brief-{number}", "activate", (10, "telemetry")).ok
        assert cell.do(f"brief-{number}", "release").ok

    def overrunning_after(seconds):
        cell.wait(seconds)
        return {each for each, flow in cell.agent.flows.running.items() if flow.stage.is_overrun}

    assert overrunning_after(99) == set()
    assert overrunning_after(2) == {"robot.short"}
    assert overrunning_after(100) == {"robot.short", "robot.extended"}
    assert overrunning_after(100) == {"robot.short", "robot.extended", "robot.long"}
