import os

import pytest

from tickwell.embedded.dev_address import publish_dev_url, running_dev_url

URL = "postgresql://tickwell:secret@127.0.0.1:1/postgres"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / ".tickwell").mkdir()
    return tmp_path / ".tickwell"


def test_the_address_is_found_from_a_subfolder_while_it_is_published(folder, tmp_path, monkeypatch):
    (tmp_path / "a" / "b").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "a" / "b")
    with publish_dev_url(folder, URL):
        assert running_dev_url() == URL
    assert running_dev_url() is None


def test_an_address_left_by_a_crash_is_not_believed(folder):
    (folder / "address").write_text(URL)
    assert running_dev_url() is None


def test_another_users_address_is_not_believed(folder, monkeypatch):
    with publish_dev_url(folder, URL):
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
        assert running_dev_url() is None
