"""Each way of rotating a file, and each thing that only looks like one."""

import gzip
import os

import pytest
from followers import PACKERS, append, pack, rotate
from support import write

from supervisor.daemon.files import compression

HEADERS = {"none": [], "a line": ["#header"], "a long one": ["#" + "banner" * 1000]}
NAMES = [
    ("app.log.2", "app.log.1"),
    ("app.log.1", "app.log.0"),
    ("app.log.10", "app.log.9"),
    ("app.2.log", "app.1.log"),
    ("app.log_2", "app.log_1"),
    ("app.log-20260301", "app.log-20260302"),
    ("app.log-2026030123", "app.log-2026030200"),
    ("app.log-1772323200", "app.log-1772409600"),
    ("app-20260301.log", "app-20260302.log"),
    ("app.2026-03-01.log", "app.2026-03-02.log"),
    ("app.log.2026-03-01.9", "app.log.2026-03-01.10"),
    ("app-2026-03-01T10-00-00.000.log", "app-2026-03-01T11-00-00.000.log"),
    ("app.log-old-20260301", "app.log-old-20260302"),
    ("app.log-260228", "app.log-260301"),
    ("2026-03-01.app.log", "2026-03-02.app.log"),
    ("20260301-app.log", "20260302-app.log"),
    ("old/app.log.2", "old/app.log.1"),
    ("2026/app.log-20260301", "2026/app.log-20260302"),
    ("../archive/app.log.2", "../archive/app.log.1"),
]


@pytest.mark.parametrize(("how", "suffix"), [("rename", ""), ("copytruncate", ""), ("rename", ".gz")])
@pytest.mark.parametrize("names", NAMES, ids=lambda names: names[0])
def test_two_rotations_while_down_are_read_in_the_order_of_their_names(log, follower, names, how, suffix):
    append(log, "a")
    follower.once()
    for line, name, time in zip("bc", names, (2000, 1000), strict=True):
        append(log, line)
        path = rotate(log, name, how)
        os.utime(pack(path) if suffix else path, (time, time))
    append(log, "d")
    assert follower.once() == follower.once() == ["a", "b", "c", "d"]


@pytest.mark.parametrize("names", [("app.log.1", "app.log.2"), ("app.log-31-01-2026", "app.log-01-02-2026")])
def test_names_that_count_upward_or_have_no_order(log, follower, names):
    append(log, "a")
    follower.once()
    for line, name, time in zip("bc", names, (4e9, 4e9 + 1), strict=True):
        append(log, line)
        os.utime(rotate(log, name), (time, time))
    append(log, "d")
    assert follower.once() == ["a", "b", "c", "d"]


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("names", [("app.log.30Nov2026", "app.log.01Dec2026"), ("app-Thu.log", "app-Fri.log")])
def test_dates_in_words(log, follower, names, suffix):
    append(log, "a")
    follower.once()
    for line, name, time in zip("bc", names, (4e9, 4e9 + 1), strict=True):
        append(log, line)
        path = rotate(log, name)
        os.utime(pack(path) if suffix else path, (time, time))
    append(log, "d")
    assert follower.once() == follower.once() == ["a", "b", "c", "d"]


def test_a_process_id_that_looks_like_a_date_is_none(log, follower):
    append(log, "a")
    follower.once()
    append(log.with_name("app.log.260302"), "foreign")
    rotate(log, "app.log.20260301")
    append(log, "b")
    assert follower.once() == ["a", "b"]


@pytest.mark.parametrize("scheme", ["2026-03-0{}.log", "old/day-2026030{}.txt", "@4000000069a3f00{}0bc0ffee.s"])
def test_dated_names_unlike_the_inputs_count_once_it_has_been_given_one(log, follower, look, scheme):
    write(log.parent / scheme.format(1), "before its time\n")
    append(log, "a")
    look()
    for lines, days in (("bc", "23"), ("de", "45")):
        for line, day in zip(lines, days, strict=True):
            append(log, line)
            rotate(log, scheme.format(day))
        look()
    append(log, "f")
    assert look() == follower.once() == list("abcdef")


@pytest.mark.parametrize("scheme", ["app.2026030{}", "server.log.2026-03-0{}", "server-2026030{}.log"])
def test_a_link_that_was_pointed_at_several_days_files_while_down(log, follower, scheme):
    def point_at(day, line):
        log.unlink()
        log.symlink_to(scheme.format(day))
        append(log, line)

    point_at(1, "a")
    follower.once()
    point_at(2, "b")
    point_at(3, "c")
    assert follower.once() == ["a", "b", "c"]


@pytest.mark.parametrize("then", ["nothing", "compressed", "deleted"])
def test_a_late_write_to_the_renamed_file_is_read(log, follower, look, then):
    append(log, "a")
    look()
    with log.open("ab", buffering=0) as writer:
        rotated = rotate(log, "app.log.1")
        append(log, "b")
        assert look() == ["a", "b"]
        if then == "deleted" and follower.backend:
            rotated.unlink()
        writer.write(b"late\n")
    if then == "compressed":
        pack(rotated)
    append(log, "c")
    assert look() == follower.once() == ["a", "b", "late", "c"]


def test_half_a_line_in_the_renamed_file_waits_for_its_writer_but_not_for_ever(log, follower):
    append(log, b"ha")
    follower.start()
    first = rotate(log, "app.log-20260301")
    append(log, "b", b"cut")
    assert follower.poll(seconds=1) == []
    append(first, "lf")
    assert follower.poll() == ["half", "b"]
    rotate(log, "app.log-20260302")
    append(log, "c")
    assert follower.poll(seconds=4) == ["half", "b", "cut", "c"]


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("header", ["a line", "a long one"])
def test_copytruncate_when_only_the_header_was_read(log, look, header, suffix):
    header = HEADERS[header]
    append(log, *header, "old")
    look()
    rotate(log, "app.log.1", "copytruncate")
    append(log, *header)
    look()
    append(log, "a")
    (log.parent / "app.log.1").rename(log.parent / "app.log.2")
    path = rotate(log, "app.log.1", "copytruncate")
    if suffix:
        pack(path)
    append(log, *header, "b", "c")
    assert look() == [*header, "old", *header, "a", *header, "b", "c"]


@pytest.mark.parametrize("how", ["rename", "copytruncate"])
def test_files_of_one_content_are_each_read(log, follower, how):
    append(log, "same", "old")
    follower.once()
    for day in (1, 2, 3):
        os.utime(rotate(log, f"app.log-2026030{day}", how), (1000, 1000))
        append(log, "same")
    assert follower.once() == follower.once() == ["same", "old", "same", "same", "same"]


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_copies_that_leave_the_file_alone_are_not_read(log, look, suffix):
    for day, line in enumerate("abc", 1):
        append(log, line)
        path = rotate(log, f"app.log-2026030{day}", "copy")
        if suffix:
            pack(path)
        if day != 2:
            look()
    append(log, "d")
    assert look() == ["a", "b", "c", "d"]


@pytest.mark.parametrize("how", ["renamed over", "written over", "kept as a backup", "removed first"])
def test_a_longer_copy_in_its_place_goes_on_where_it_was(log, follower, look, how):
    append(log, "a", "b")
    look()
    if how == "renamed over":
        append(log.with_name("new"), "a", "b", "c")
        log.with_name("new").rename(log)
    else:
        if how != "written over":
            log.rename(log.with_name("app.log.bak")) if how == "kept as a backup" else log.unlink()
        log.write_bytes(b"a\n")
        if follower.backend:
            follower.poll()
        append(log, "b", "c")
    assert look() == ["a", "b", "c"]


@pytest.mark.parametrize("start", [[], ["a"]])
def test_old_files_stay_unread_whatever_is_done_to_them(log, follower, start):
    old = [log.with_name(f"app.log.{number}") for number in (2, 3, 4)]
    for path in old:
        append(path, path.name)
    packed = pack(old.pop())
    append(log, *start)
    follower.once()
    for path in (*old, packed):
        os.utime(path, (4e9, 4e9))
    pack(old[0], ".xz")
    packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    os.utime(packed.with_suffix(""), ns=(0, packed.stat().st_mtime_ns))
    append(log, "b")
    rotate(log, "app.log.1", "copytruncate")
    append(log, "c")
    assert follower.once() == [*start, "b", "c"]


@pytest.mark.parametrize(
    "name", ["app.log_8081", "app.log.8081", "app.log-2", "app.2.log", "app-error.log", "b/app.log.2"]
)
@pytest.mark.parametrize("is_early", [True, False])
def test_a_live_sibling_is_not_a_rotated_file(log, follower, name, is_early):
    sibling = log.parent / name
    sibling.parent.mkdir(exist_ok=True)
    append(log, "#header")
    if is_early:
        append(sibling, "#header")
    follower.once()
    append(log, "a")
    rotate(log, "app.log.1")
    append(sibling, "#header", "foreign")
    append(log, "b")
    assert follower.once() == ["#header", "a", "b"]


def test_a_new_file_that_is_not_read_is_named_once(log, follower, caplog):
    append(log, "a")
    follower.start()
    for line in "bc":
        append(log.with_name("app.log_8081"), "foreign")
        append(log, line)
        follower.poll()
    assert (follower.seen, caplog.text.count("app.log_8081 is not read")) == (["a", "b", "c"], 1)


def test_a_reused_inode_is_another_file(log, follower):
    append(log, "a")
    follower.once()
    with log.open("r+b") as file:  # the same inode with other content, as the file system may hand it out again
        rotate(log, "app.log.1", "copy")
        pack(log.with_name("app.log.1"))
        file.write(b"b\nc\n")
    assert follower.once() == ["a", "b", "c"]


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz"])
def test_compressed_files_are_read_from_where_the_plugin_was(log, look, suffix):
    lines = [f"{n} {'x' * 100}" for n in range(4000)]
    append(log, *lines[:1500])
    look()
    append(log, *lines[1500:3000])
    pack(rotate(log, "app.log.2"), suffix)
    append(log, *lines[3000:])
    pack(rotate(log, "app.log.1"), suffix)
    assert look() == lines


@pytest.mark.parametrize("has_twin", [True, False])
def test_a_file_that_is_still_being_compressed(log, follower, has_twin):
    lines = [str(n * n) for n in range(3000)]
    append(log, *lines[:2000])
    follower.once()
    append(log, *lines[2000:])
    plain = rotate(log, "app.log.1")
    data = gzip.compress(plain.read_bytes())
    append(log, "new")
    append(log.with_name("app.log.1.gz"), data[: len(data) // 2])
    if not has_twin:
        plain.unlink()
    follower.start()
    follower.poll(seconds=2)
    append(log.with_name("app.log.1.gz"), data[len(data) // 2 :])
    follower.poll(seconds=1)
    plain.unlink(missing_ok=True)
    assert follower.poll(seconds=1) == follower.once() == [*lines, "new"]


def test_a_long_backlog_needs_few_descriptors(log, follower):
    append(log, "first")
    follower.once()
    rotate(log, "app.log.401")
    for number in range(400):
        append(log.with_name(f"app.log.{400 - number}"), number)
    before, most = len(os.listdir("/proc/self/fd")), 0
    follower.start()
    while follower.step():
        most = max(most, len(os.listdir("/proc/self/fd")))
    assert (follower.poll(), most - before < 150) == (["first", *map(str, range(400))], True)


def test_files_that_are_deleted_under_a_running_plugin_are_still_read(log, follower):
    follower.start()
    for line in "abc":
        append(log, line)
        log.unlink()
        log.touch()
        follower.backend.assignments()
    while follower.step():
        pass
    follower.replay()
    assert follower.poll(seconds=1) == follower.once() == ["a", "b", "c"]


def test_an_olddir_anywhere_is_remembered_once_seen(log, follower, tmp_path):
    append(log, "a")
    follower.start()
    follower.poll()
    (tmp_path / "far/away").mkdir(parents=True)
    rotate(log, "../far/away/app.log-20260301")
    append(log, "b")
    follower.poll()
    follower.kill()
    append(log, "c")
    pack(rotate(log, "../far/away/app.log-20260302"))
    append(log, "d")
    assert follower.once() == ["a", "b", "c", "d"]


def test_rotated_files_are_found_beside_a_links_target(log, follower, tmp_path):
    follower.path = tmp_path / "current"
    follower.path.symlink_to(log)
    append(log, "a")
    follower.once()
    for line, name in (("b", "app.log.2"), ("c", "app.log.1")):
        append(log, line)
        pack(rotate(log, name))
    append(log, "d")
    assert follower.once() == ["a", "b", "c", "d"]


def test_a_link_that_is_pointed_at_each_days_file(log, follower):
    for day, line in enumerate(["old", "a", "b", "c"], 1):
        log.unlink()
        log.symlink_to(f"web-2026030{day}.txt")
        append(log, line)
        if line == "a":
            follower.once()
    assert follower.once() == ["a", "b", "c"]


@pytest.mark.parametrize("size", [10, 300_000])
def test_the_padding_that_copytruncate_leaves_is_skipped(log, look, size):
    with log.open("wb", buffering=0) as writer:
        for number, line in enumerate([b"x" * size, b"a", b"b"]):
            writer.write(line + b"\n")
            look()
            rotate(log, f"app.log-2026030{number + 1}", "copytruncate")
        writer.write(b"c\n")
    assert look() == ["x" * size, "a", "b", "c"]


def test_the_work_grows_no_faster_than_the_input(log, follower, monkeypatch):
    def counted(name, function):
        def call(*args, **options):
            counts[name] += len(args[1]) if name == "unpacked" else 1
            return function(*args, **options)

        return call

    counts, lines = {"unpacked": 0, "stat": 0}, [os.urandom(50).hex() for _ in range(30_000)]
    for number in range(2, 102):
        append(log.with_name(f"app.log.{number}.gz"), PACKERS[".gz"](b"old %d\n" % number))
    append(log, lines[0])
    follower.once()
    append(log, *lines[1:])
    size = pack(rotate(log, "app.log.1")).stat().st_size
    append(log, "x" * 5000)
    monkeypatch.setattr(compression.Unpacker, "feed", counted("unpacked", compression.Unpacker.feed))
    follower.start()
    assert (follower.poll()[:-1], counts["unpacked"] < 1.5 * size) == (lines, True)
    monkeypatch.setattr(os, "stat", counted("stat", os.stat))
    for _ in range(50):
        append(log, "more")
        follower.poll()
    assert counts["stat"] < 50 * 10
