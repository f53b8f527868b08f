"""The reconciler's own rules, on directories of files and a clock that the test moves."""

from pathlib import Path

import pytest

from psid_agent.dataplane import reconciler
from psid_agent.dataplane.reconciler import Edited, Failed, Kind, Reconciler


class Files(Kind):
    def __init__(self, directory, journal, is_lasting=False):
        directory.mkdir()
        self.name, self.directory, self.journal, self.is_lasting = (
            directory.name,
            directory,
            journal,
            is_lasting,
        )

    def read(self, wanted):
        return {file.name: file.read_text() for file in self.directory.iterdir() if file.is_file()}

    def slices(self):
        for file in sorted(self.directory.iterdir()):
            self.journal.append(f"?{self.name}/{file.name}")
            yield {file.name: file.read_text()} if file.exists() else {}

    def put(self, key, value, exists):
        (self.directory / key).write_text(value)
        self.journal.append(f"+{self.name}/{key}")

    def remove(self, key):
        (self.directory / key).unlink()
        self.journal.append(f"-{self.name}/{key}")


class Rig:
    def __init__(self, root):
        self.root, self.now, self.journal = root, 0.0, []
        kinds = [
            Files(root / name, self.journal, name == "counters")
            for name in ("counters", "lists", "policies")
        ]
        self.reconciler = Reconciler(kinds, lambda: self.now)
        self.wanted = {kind.name: {} for kind in kinds}

    def converge(self, after=0, vital=(), **wanted):
        self.now, self.wanted = self.now + after, self.wanted | wanted
        self.journal.clear()
        self.reconciler.converge(lambda: self.wanted, vital)
        return self.journal


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    rig.converge(counters={"a": "0"}, lists={"a": "1"}, policies={"a": "1"})
    return rig


def test_it_adds_in_order_then_removes_in_reverse_and_keeps_what_lasts_until_asked(rig):
    done = rig.converge(counters={"b": "0"}, lists={"b": "1"}, policies={"b": "1"})
    assert done == ["+counters/b", "+lists/b", "+policies/b", "-policies/a", "-lists/a"]
    rig.reconciler.prune()
    assert rig.journal[-1] == "-counters/a"


def test_it_writes_only_what_differs(rig):
    assert rig.converge(lists={"a": "1", "b": "2"}) == ["+lists/b"]
    assert rig.converge(after=1000) == []


def test_edits_in_place_are_followed_and_what_lasts_waits_through_later_ones(rig):
    counters = Edited()
    counters.put("a", "0")
    assert rig.converge(counters=counters) == []
    counters.put("a", None)
    assert rig.converge() == []
    counters.put("b", "0")
    assert rig.converge() == ["+counters/b"]
    rig.reconciler.prune()
    assert rig.journal == ["+counters/b", "-counters/a"]


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_text("2")])
def test_a_large_kind_is_swept_a_slice_at_a_time_and_still_repaired(rig, monkeypatch, damage):
    monkeypatch.setattr(reconciler, "SLICED_FROM", 3)
    rig.converge(lists=dict.fromkeys("abc", "1"))
    swept = [list(rig.converge(after)) for after in (10, 1, 1, 1, 1)]
    assert swept == [["?lists/a"], ["?lists/b"], ["?lists/c"], [], []]
    damage(rig.root / "lists/c")
    assert [each for _ in range(3) for each in rig.converge(10)][-1] == "+lists/c"


def test_a_vital_failure_stops_before_what_would_refer_to_it_and_can_be_undone(rig):
    before = rig.wanted
    (rig.root / "lists/c").mkdir()
    for _ in range(2):
        with pytest.raises(Failed, match="cannot put lists c in place: Is a directory"):
            rig.converge(vital=["lists"], lists={"b": "1", "c": "1"}, policies={"c": "1"})
    assert rig.converge(**before) == ["-lists/b"]
    assert not list(rig.reconciler.statuses())


def test_another_failure_has_a_status_and_is_tried_again(rig):
    (rig.root / "lists/c").mkdir()
    assert rig.converge(lists={"a": "1", "c": "1"}, policies={"a": "2"}) == ["+policies/a"]
    assert rig.reconciler.status("lists", "c").error == "Is a directory"
    (rig.root / "lists/c").rmdir()
    assert rig.converge() == []
    assert rig.converge(after=rig.reconciler.next_due - rig.now) == ["+lists/c"]
    assert (rig.reconciler.status("lists", "c").error, rig.reconciler.repairs) == (None, 0)


def test_the_sweep_finds_what_no_event_reported(rig):
    (rig.root / "lists/a").write_text("changed")
    (rig.root / "policies/stray").write_text("")
    assert rig.converge(after=1) == []
    assert rig.converge(after=reconciler.SWEEP_SECONDS) == ["+lists/a", "-policies/stray"]
    assert rig.reconciler.repairs == rig.reconciler.status("lists", "a").repairs == 1


def test_a_fight_slows_down_and_its_end_is_noticed(rig):
    def lose_and_wait():
        (rig.root / "lists/a").unlink()
        rig.reconciler.look_again(["lists"])
        started = rig.now
        while not rig.converge():
            rig.now = rig.reconciler.next_due
        return rig.now - started

    assert [lose_and_wait() for _ in range(13)] == [0] * 5 + [0.5, 1, 2, 4, 8, 16, 30, 30]
    assert rig.reconciler.status("lists", "a").is_contested
    rig.converge(after=60)
    assert not rig.reconciler.status("lists", "a").is_contested
    assert lose_and_wait() == 0
