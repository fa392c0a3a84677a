"""A full disk is named as such. Every write to Linux's /dev/full fails as it would on one."""

import os

import pytest

from alsh_spark import OutputError
from alsh_spark.publishing.lease import FileEntries, Lease
from alsh_spark.storage.stores import LocalStore
from tests.reference import lists_of

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")


def test_a_lease_that_finds_no_room_is_not_taken_for_another_run(tmp_path):
    class FullStore(LocalStore):
        def write_text(self, path, text):
            if not os.path.lexists(path):
                os.symlink("/dev/full", path)
            super().write_text(path, text)

        def read_text(self, path):
            return ""

    entries = FileEntries(FullStore(), str(tmp_path))
    with pytest.raises(OutputError, match=r"out cannot be written: .*No space left"), Lease.take(entries, "out"):
        pass
    assert entries.runs() == []


def test_a_report_that_finds_no_room_changes_no_exit_code(cli, tiny, tmp_path):
    (tmp_path / "report.json").symlink_to("/dev/full")
    command = ["recommend", *tiny.flags, "-k", 2, "--output", tmp_path / "out", "--report", tmp_path / "report.json"]
    code, _, err = cli(*command, "--strict")
    assert (code, "report.json could not be written: No space left on device" in err) == (0, True)
    assert lists_of(tmp_path / "out") == tiny.top_two
    assert cli(*command, "--overwrite", "--min-score", 99, "--max-shrink", 0.1)[0] == 6
