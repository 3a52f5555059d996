import os
import sys
import tempfile

import pytest

from stanlite_runtime.jit import cache

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    monkeypatch.setenv("STANLITE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_an_entry_is_read_back_only_whole_and_under_its_own_key(directory):
    assert cache.read_entry("a") is None
    cache.write_entry("a", b"content")
    assert cache.read_entry("a") == b"content"
    (path,) = directory.iterdir()
    whole = path.read_bytes()
    path.with_stem("b").write_bytes(whole)
    assert cache.read_entry("b") is None
    for damaged in (b"", whole[:-1], whole + b"x"):
        path.write_bytes(damaged)
        assert cache.read_entry("a") is None


def test_keys_depend_on_where_parts_divide():
    assert cache.cache_key("ab", "c") != cache.cache_key("a", "bc")


def test_an_unusable_directory_is_no_error(directory):
    directory.write_text("a file is in the way")
    cache.write_entry("a", b"content")
    assert cache.cache_directory() is None
    assert cache.read_entry("a") is None


@posix_only
def test_the_directory_is_private(directory):
    assert cache.cache_directory() == directory
    assert directory.stat().st_mode & 0o077 == 0
    directory.chmod(0o777)
    assert cache.cache_directory() is None


def test_trimming_keeps_recent_entries_and_other_files(directory):
    for age, key in enumerate("abc"):
        cache.write_entry(key, bytes(1000))
        os.utime(directory / f"{key}.entry", (1000 - age, 1000 - age))
    (directory / "notes.txt").write_bytes(bytes(5000))
    cache.read_entry("c")
    cache.trim(directory, 2500)
    assert sorted(path.stem for path in directory.iterdir()) == ["a", "c", "notes"]


def test_writing_keeps_the_cache_bounded(directory, monkeypatch):
    monkeypatch.setattr(cache, "SIZE_LIMIT", 5000)
    for key in range(20):
        cache.write_entry(str(key), bytes(1000))
    assert len(list(directory.iterdir())) == 4


def test_what_a_killed_writer_left_goes_in_time(directory):
    cache.write_entry("a", b"content")
    for name in ("old.partial", "new.partial"):
        (directory / name).write_bytes(b"half")
    os.utime(directory / "old.partial", (1000, 1000))
    cache.trim(directory, 10**6)
    assert sorted(path.name for path in directory.iterdir()) == ["a.entry", "new.partial"]


@posix_only
def test_an_entry_that_anyone_could_write_is_not_used(directory):
    cache.write_entry("a", b"content")
    assert (directory / "a.entry").stat().st_mode & 0o077 == 0
    (directory / "a.entry").chmod(0o666)
    assert cache.read_entry("a") is None


@posix_only
def test_a_read_only_home_is_read_and_a_private_temporary_folder_is_written(tmp_path, monkeypatch):
    monkeypatch.delenv("STANLITE_CACHE_DIR")
    monkeypatch.setattr(cache, "_platform_directory", lambda: tmp_path / "home")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cache.write_entry("a", b"earlier")
    monkeypatch.setattr(os, "access", lambda path, mode: path.name != "home")  # Permissions do not bind root.
    cache.write_entry("b", b"later")
    assert (cache.read_entry("a"), cache.read_entry("b")) == (b"earlier", b"later")
    spare = cache.cache_directory()
    assert [path.name for path in spare.iterdir()] == ["b.entry"] and spare.stat().st_mode & 0o077 == 0
    spare.rename(tmp_path / "elsewhere")
    spare.symlink_to(tmp_path / "elsewhere")  # Whoever made the link could point it somewhere else.
    assert cache.cache_directory() is None
