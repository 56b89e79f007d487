"""What importing the package brings in, and what it exports."""

import ast
import inspect
import re

from support import ROOT, python

import supervisor
from supervisor import templates

SUPERVISORDS_MODULES = {
    "process",
    "events",
    "options",
    "states",
    "loggers",
    "poller",
    "compat",
    "datatypes",
    "http",
    "web",
}


def test_the_library_imports_nothing_of_the_command_line_or_the_daemon():
    code = """
        import sys
        from supervisor import *
        import supervisor.testing
        run("return 1", templates.plugin)
        heavy = {"click", "rich", "dill", "multiprocess", "watchfiles", "prometheus_client", "redis", "sqlite3"}
        print(*heavy & set(sys.modules))
    """
    assert python(code) == ""


def test_every_exported_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for module in (supervisor, templates):
        assert [name for name in module.__all__ if name not in manual or not hasattr(module, name)] == []


def test_no_module_has_a_name_of_supervisords():
    assert not {path.stem for path in (ROOT / "supervisor").rglob("*.py")} & SUPERVISORDS_MODULES


def test_templates_depend_only_on_errors_and_value_conversion():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "supervisor/templates").glob("*.py")]
    imported = {node.module for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    ours = {name.split(".")[1] for name in imported if name.startswith("supervisor")}
    assert ours == {"templates", "errors", "data"}


def test_the_constructors_show_their_arguments():
    shared = ["template", "config", "script", "source", "functions", "logger", "name", "modules", "convert", "on_print"]
    for kind, own in (
        ("Sandbox", "state_file restart"),
        ("AsyncSandbox", "state_file restart"),
        ("Pool", "size"),
        ("AsyncPool", "size"),
    ):
        assert set(inspect.signature(getattr(supervisor, kind)).parameters) == {*shared, *own.split()}


def test_no_module_reaches_for_the_private_names_of_another():
    reached = set()
    for path in (ROOT / "supervisor").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_getframe", "_exit", "_replace"}
        own |= {node.attr for node in attributes if ast.unparse(node.value) == "self"}
        reached |= {f"{path.name}: {ast.unparse(node)}" for node in attributes if node.attr not in own}
    assert reached == set()
