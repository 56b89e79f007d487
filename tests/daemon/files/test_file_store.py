"""What the embedded store tells the daemon, and `luasup status`."""

import threading
from contextlib import closing

from supervisor.daemon.backend import Commit, Status
from supervisor.daemon.files.backend import FileBackend


def test_the_backend_knows_its_plugins_and_the_size_of_their_output(files):
    with closing(FileBackend(str(files.input), files.folder, once=True)) as backend:
        lane = backend.lane("p", 0, "", threading.Event())
        progress, _ = lane.load()
        assert (backend.plugins_on(0), lane.output_size()) == ([], 0)
        lane.commit(Commit(progress, None, [b"abc"], [b"de"]))
        lane.report(Status("p"))
        assert (backend.plugins_on(0), lane.output_size()) == (["p"], 7)
        (files.folder / "p.jsonl").unlink()
        assert lane.output_size() == 3
