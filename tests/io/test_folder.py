import json
import os
import resource
import signal
from pathlib import Path

import pytest

from mosaik_ev.core.errors import OutputError
from mosaik_ev.io.folder import MANIFEST, check_writable, whole_folder


def write(folder, **files):
    with whole_folder(folder) as staging:
        for name, text in files.items():
            path = staging / name.replace("__", "/")
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)


def add_file(folder, name, data):
    with whole_folder(folder, adding=True) as staging:
        (staging / name).write_bytes(data)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def test_a_folder_does_not_exist_until_it_is_whole(tmp_path):
    with whole_folder(tmp_path / "deep" / "out") as staging:
        (staging / "a").write_text("1")
        assert not (tmp_path / "deep").exists()
    assert contents(tmp_path) == {"deep/out/a": "1"}


def test_a_new_result_replaces_the_old_and_keeps_the_users_files(tmp_path):
    write(tmp_path, a="1", b="1", run__c="1", old__d="1")
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "run" / "plot").write_text("mine")
    write(tmp_path, a="2")
    assert contents(tmp_path) == {"a": "2", "notes": "mine", "run/plot": "mine"}
    assert {path.name for path in tmp_path.iterdir()} == {"a", "notes", "run", MANIFEST}


def test_a_users_file_is_never_overwritten(tmp_path):
    write(tmp_path, a="1")
    (tmp_path / "b").write_text("mine")
    with pytest.raises(OutputError, match="not written by mosaik-ev"):
        write(tmp_path, a="2", b="2")
    with pytest.raises(OutputError, match="not written by mosaik-ev"):
        add_file(tmp_path, "b", b"2")
    assert contents(tmp_path) == {"a": "1", "b": "mine"}


@pytest.mark.parametrize("name", ["a", "run/b", "run/report"])
def test_a_file_that_the_user_has_edited_is_neither_replaced_nor_removed(tmp_path, name):
    write(tmp_path, a="1", run__b="1")
    add_file(tmp_path / "run", "report", b"1")
    (tmp_path / name).write_text("2")
    add_file(tmp_path, "workbook", b"1")  # replaces nothing, and must not adopt the edit
    before = contents(tmp_path)
    for attempt in (check_writable, lambda folder: write(folder, a="3")):
        with pytest.raises(OutputError, match=f"{name} was changed"):
            attempt(tmp_path)
    assert contents(tmp_path) == before
    (tmp_path / name).unlink()
    write(tmp_path, a="3")
    assert contents(tmp_path) == {"a": "3"}


def test_in_a_list_without_checksums_a_later_time_shows_an_edit(tmp_path):
    write(tmp_path, a="1", b="1")
    (tmp_path / MANIFEST).write_text(json.dumps({"files": ["a", "b"]}))
    check_writable(tmp_path)
    an_hour_later = (tmp_path / MANIFEST).stat().st_mtime + 3600
    os.utime(tmp_path / "b", (an_hour_later, an_hour_later))
    for _ in range(2):
        with pytest.raises(OutputError, match="b was changed"):
            write(tmp_path, a="2")
        add_file(tmp_path, "report", b"1")


def test_a_file_that_was_added_later_belongs_to_the_result(tmp_path):
    write(tmp_path, a="1")
    add_file(tmp_path, "report", b"1")
    assert contents(tmp_path) == {"a": "1", "report": "1"}
    write(tmp_path, a="2")
    assert contents(tmp_path) == {"a": "2"}


def test_an_export_does_not_make_a_folder_one_of_results(tmp_path):
    add_file(tmp_path, "workbook", b"1")
    add_file(tmp_path, "workbook", b"2")
    with pytest.raises(OutputError, match="not results of mosaik-ev"):
        write(tmp_path, a="1")
    assert contents(tmp_path) == {"workbook": "2"}
    (tmp_path / "workbook").unlink()
    write(tmp_path, a="1")
    assert contents(tmp_path) == {"a": "1"}


def test_a_list_of_files_cannot_reach_outside_its_folder(tmp_path):
    write(tmp_path / "out", a="1")
    (tmp_path / "thesis").write_text("mine")
    listed = {"files": ["a", "../thesis", str(tmp_path / "thesis")]}
    (tmp_path / "out" / MANIFEST).write_text(json.dumps(listed))
    write(tmp_path / "out", a="2")
    assert contents(tmp_path) == {"out/a": "2", "thesis": "mine"}


@pytest.mark.parametrize("target", [".", "file", "file/below"])
def test_a_place_that_is_taken_is_refused(tmp_path, target):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(OutputError, match="output folder"):
        check_writable(tmp_path / target)
    assert contents(tmp_path) == {"file": "mine"}


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_refused(tmp_path):
    tmp_path.chmod(0o500)
    with pytest.raises(OutputError, match="Permission denied"):
        check_writable(tmp_path / "out")
    tmp_path.chmod(0o700)


def test_running_out_of_space_leaves_the_earlier_result(tmp_path):
    write(tmp_path, a="1")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OutputError, match="File too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            write(tmp_path, a="2" * 5000)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == {"a": "1"}


def test_ctrl_c_while_writing_leaves_the_earlier_result(tmp_path):
    write(tmp_path, a="1")
    with pytest.raises(KeyboardInterrupt), whole_folder(tmp_path) as staging:
        (staging / "a").write_text("2")
        signal.raise_signal(signal.SIGINT)
    assert contents(tmp_path) == {"a": "1"}


def test_a_users_file_in_the_way_of_a_subfolder_leaves_the_earlier_result(tmp_path):
    write(tmp_path, a="1")
    (tmp_path / "run").write_text("mine")  # in the way of a new subfolder
    with pytest.raises(OutputError):
        write(tmp_path, a="2", run__b="2")
    assert contents(tmp_path) == {"a": "1", "run": "mine"}


def test_a_file_can_be_added_to_a_copy_that_has_lost_its_list(tmp_path):
    (tmp_path / "a").write_text("1")
    add_file(tmp_path, "report", b"2")
    assert contents(tmp_path) == {"a": "1", "report": "2"}


def test_a_report_that_was_added_to_a_part_does_not_outlive_it(tmp_path):
    write(tmp_path, a="1", run__b="1")
    add_file(tmp_path / "run", "report", b"of 1")
    write(tmp_path, a="2", run__b="2")
    assert contents(tmp_path) == {"a": "2", "run/b": "2"}


def test_a_process_killed_between_any_two_moves_leaves_no_mixture_that_looks_whole(
    tmp_path, monkeypatch
):
    names = ["summary.json", "z", "run__summary.json", "run__z"]
    write(tmp_path, **dict.fromkeys(names, "old"))
    seen = []

    def watched(change):
        def changed(*args, **options):
            change(*args, **options)
            seen.append({name: text for name, text in contents(tmp_path).items() if name[0] != "."})

        return changed

    for method in ("replace", "unlink"):
        monkeypatch.setattr(Path, method, watched(getattr(Path, method)))
    write(tmp_path, **dict.fromkeys(names, "new"))
    assert len(seen) > 2 * len(names)
    for state in seen:
        if "run/summary.json" in state:
            assert state.get("run/z") == state["run/summary.json"]
        if "summary.json" in state:
            assert list(state.values()) == ["new"] * len(names)


def test_every_file_is_on_the_disk_before_the_earlier_result_goes(tmp_path, monkeypatch):
    write(tmp_path, a="old")
    fsync, synced = os.fsync, set()

    def watched(descriptor):
        assert (tmp_path / "a").read_text() == "old"
        synced.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    write(tmp_path, a="new", run__b="new")
    assert synced == {(tmp_path / name).stat().st_ino for name in ("a", "run/b", MANIFEST)}


def test_ctrl_c_while_files_are_moved_waits_until_the_new_result_is_whole(tmp_path, monkeypatch):
    write(tmp_path, a="1", b="1")
    replace = Path.replace

    def interrupted(source, destination):
        if source.name == "a":
            os.kill(os.getpid(), signal.SIGINT)
        replace(source, destination)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, a="2", b="2")
    assert contents(tmp_path) == {"a": "2", "b": "2"}


@pytest.mark.parametrize("named", ["out/run/b", "link", "out/../out/a"])
def test_an_input_is_not_replaced_under_any_of_its_names(tmp_path, named):
    write(tmp_path / "out", a="1", run__b="1")
    (tmp_path / "link").symlink_to(tmp_path / "out" / "a")
    with pytest.raises(OutputError, match="is an input"):
        check_writable(tmp_path / "out", [tmp_path / named])


@pytest.mark.parametrize("opened_meanwhile", [False, True])
def test_a_file_that_is_open_on_windows_leaves_the_earlier_result_whole(
    tmp_path, monkeypatch, opened_meanwhile
):
    earlier = {"steps.csv": "1", "summary.json": "1"}
    write(tmp_path, **earlier)

    def open_in_excel():
        for name in ("rename", "replace", "unlink"):
            original = getattr(Path, name)

            def refuse(path, *others, act=original, **options):
                if tmp_path / "steps.csv" in (path, *others):
                    raise PermissionError(13, "in use")
                return act(path, *others, **options)

            monkeypatch.setattr(Path, name, refuse)

    with pytest.raises(OutputError, match=r"steps\.csv cannot be replaced.*close it"):
        if opened_meanwhile:
            with whole_folder(tmp_path) as staging:
                (staging / "steps.csv").write_text("2")
                open_in_excel()
        else:
            open_in_excel()
            check_writable(tmp_path)
    assert contents(tmp_path) == earlier
