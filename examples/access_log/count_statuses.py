"""Adds an access log to counts that are kept from run to run. Needs Debian's lua-lpeg.

python examples/access_log/count_statuses.py examples/access.log counts.state
"""

import sys
import sysconfig
from pathlib import Path

from supervisor import Sandbox, templates

log, state_file = sys.argv[1:]
config = {"cpath": f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/lua/5.4/?.so"}

with Sandbox(templates.plugin, config, script=Path(__file__).with_suffix(".lua"), state_file=state_file) as sandbox:
    with open(log, "rb") as lines:
        for _ in sandbox.map("count", lines):
            pass
    for status, count in sorted(sandbox.eval("counts").items()):
        print(status, count)
