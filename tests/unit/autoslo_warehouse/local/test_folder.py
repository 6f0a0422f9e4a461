import json

import pytest
import redis

from autoslo_warehouse.local.folder import FORMAT, hold_folder
from autoslo_warehouse.local.process import LocalError


def refused(path, message):
    with pytest.raises(LocalError, match=message), hold_folder(path):
        pass


def test_a_folder_in_use_is_refused_and_its_stack_is_unharmed(valkey):
    refused(valkey.folder.path, "in use by another AutoSLO stack")
    assert redis.Redis.from_url(valkey.url).ping()


def test_a_folder_of_other_files_is_refused_and_untouched(tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "notes.txt").write_text("mine")
    refused(tmp_path, "not an AutoSLO state folder")
    refused(tmp_path / "run" / "notes.txt", "is a file")
    assert [path.name for path in sorted(tmp_path.rglob("*"))] == ["run", "notes.txt"]


@pytest.mark.parametrize(
    ("marker", "message"),
    [
        (json.dumps({"format": FORMAT + 1}), "upgrade AutoSLO"),
        (json.dumps({"format": FORMAT}), "damaged"),
        ("[1]", "damaged"),
        ("", "damaged"),
    ],
)
def test_a_newer_or_damaged_folder_is_refused(tmp_path, marker, message):
    (tmp_path / "autoslo-state.json").write_text(marker)
    refused(tmp_path, message)
    assert (tmp_path / "autoslo-state.json").read_text() == marker


def test_passwords_are_generated_and_private(tmp_path, state_folder):
    with hold_folder(tmp_path) as folder:
        assert folder.password("router") != state_folder.password("router")
        assert (tmp_path / "autoslo-state.json").stat().st_mode & 0o077 == 0


def test_valkey_restarts_with_its_data_unless_asked_to_be_empty(own_valkey):
    redis.Redis.from_url(own_valkey.url).set("plan", "kept")
    for empty, expected in ((False, b"kept"), (True, None)):
        own_valkey.process.stop()
        own_valkey.start(empty=empty)
        assert redis.Redis.from_url(own_valkey.url).get("plan") == expected
