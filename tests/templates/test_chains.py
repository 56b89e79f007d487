"""Random chains of templates, against a model of the rules."""

import copy
import itertools
from importlib import import_module

import pytest
from hypothesis import given
from hypothesis import strategies as st

from supervisor import TemplateError, templates
from supervisor.ipc import ENGINES
from supervisor.templates import Lua

PATHS = st.lists(st.sampled_from("abc"), min_size=1, max_size=3).map(tuple)
TREES = st.recursive(st.integers(0, 9), lambda inner: st.dictionaries(st.sampled_from("abc"), inner), max_leaves=5)
EDITS = st.tuples(st.sampled_from(["add", "discard", "discard", "clear"]), PATHS)
LEVELS = st.tuples(
    st.lists(EDITS, max_size=4), st.dictionaries(PATHS, TREES, max_size=3), st.none() | st.sampled_from("abc")
)
EVERY_PATH = {path for depth in range(1, 10) for path in itertools.product("abc", repeat=depth) if depth < 5}


class Model:
    """The rules on dicts, with `keeps` as the plain set of every kept path."""

    def __init__(self):
        self.env, self.kept = {}, set()

    def edit(self, verb, path):
        beneath = {other for other in EVERY_PATH if other[: len(path)] == path}
        self.kept = self.kept | beneath if verb == "add" else self.kept - beneath if verb == "discard" else set()

    def filtered(self, table, prefix=()):
        result = {}
        for key, value in table.items():
            path = (*prefix, key)
            is_partly_kept = any(other[: len(path)] == path for other in self.kept)
            if isinstance(value, dict) and is_partly_kept and len(path) < 4:
                result[key] = self.filtered(value, path)
            elif path in self.kept:
                result[key] = value
        return result

    def build(self, sets, special):
        self.env = self.filtered(self.env)
        for path in sorted(sets, key=len):
            table = self.env
            for key in path[:-1]:
                table = table.setdefault(key, {})
                if not isinstance(table, dict):
                    raise TemplateError
            table[path[-1]] = copy.deepcopy(sets[path])
        if special:
            self.env[special] = len(self.env)
        for path in sets:
            self.edit("add", path)


def test_random_chains_follow_the_model(lua):
    shared = import_module(f"lupa.{ENGINES[lua]}").LuaRuntime()

    def as_dict(value):
        return value if isinstance(value, int) else {key: as_dict(item) for key, item in value.items()}

    @given(st.lists(LEVELS, min_size=1, max_size=4))
    def check(levels):
        model, template = Model(), None
        for edits, sets, special in levels:
            template = templates.new(template)
            for verb, path in edits:
                getattr(template.keeps, verb)(*[".".join(path)] * (verb != "clear"))
                model.edit(verb, path)
            template.sets = {".".join(path): value for path, value in sets.items()}
            if special:
                template.special = Lua(
                    f"function(env) local n = 0 for _ in pairs(env) do n = n + 1 end env.{special} = n end"
                )
            try:
                model.build(sets, special)
            except TemplateError:
                with pytest.raises(TemplateError):
                    template.create_env(shared)
                return
        assert as_dict(template.create_env(shared)) == model.env

    check()
