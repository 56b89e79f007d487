import pytest


def reload(face, old, change, only, new=None):
    before = face.sandbox(source=old)
    before.execute(change)
    after = face.sandbox(source=new or old)
    assert after.restore(before.snapshot(only=only))
    return after


def test_only_the_named_globals_are_put_back(face):
    old = "score, RATE, gone, lost = { points = 0 }, 1, 1, 1"
    new = "score, RATE, gone, lost = { points = 0 }, 2, 2, 2 local alias = score function get() return alias.points end"
    after = reload(face, old, "score.points, level, other, gone, lost = 5, 3, 3", ["score", "level", "gone"], new)
    assert after.eval("get(), level, gone, RATE, other, lost") == (5, 3, None, 2, None, 2)


def test_an_object_keeps_a_class_that_is_left_out(face):
    source = "game = { Unit = {} } game.Unit.__index = game.Unit game.Unit.speed = %d units = {}"
    after = reload(face, source % 1, "units[1] = setmetatable({ x = 7 }, game.Unit)", ["units"], source % 2)
    assert after.eval("units[1].x, units[1].speed, getmetatable(units[1]) == game.Unit") == (7, 2, True)


def test_a_table_of_a_global_that_is_left_out_is_not_overwritten(face):
    source = "modes = { easy = { lives = 9 }, hard = { lives = 1 } } mode = modes.easy"
    after = reload(face, source, "mode = modes.hard", ["mode"])
    assert after.eval("mode.lives, modes.easy.lives") == (1, 9)


def test_a_table_that_is_shared_stays_shared(face):
    after = reload(face, "score = { points = 0 } panel = { score = score }", "score.points = 5", ["score"])
    assert after.eval("panel.score == score, score.points") == (True, 5)


def test_no_names_restore_nothing(either):
    assert reload(either, "n = 1", "n = 2", []).eval("n") == 1


def test_a_name_that_holds_no_data_is_logged(face, log):
    face.sandbox(source="score = 1 function f() end").snapshot(only=iter(["scor", "f", "score"]))
    assert sorted(log.messages) == [
        "saving state: f: a function is not saved",
        "saving state: scor: there is no such global",
    ]


def test_only_is_a_list_of_names(either):
    sandbox = either.sandbox()
    for only in ("score", b"score", [1], 5):
        with pytest.raises(TypeError, match="only must be a list of the names of globals"):
            sandbox.snapshot(only=only)
