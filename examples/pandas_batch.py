"""An analyst's Lua rule, run over the rows of a DataFrame on every core. Needs `pip install pandas`.

Timestamps and arrays go in as they are. A row on which the rule fails, or never ends, costs that row alone.
"""

from dataclasses import dataclass

import numpy
import pandas

from supervisor import Pool, SandboxError, templates

RULE = """
function assess(row)
    while row.customer == "cyd" do end
    local total = 0
    for _, amount in ipairs(row.amounts) do total = total + amount end
    return { total = total, year = row.since and tonumber(row.since:sub(1, 4)), is_large = total > 100 }
end
"""


@dataclass
class Assessment:
    total: float
    year: int | None
    is_large: bool


if __name__ == "__main__":
    frame = pandas.DataFrame(
        {
            "customer": ["ann", "bob", "cyd"],
            "since": pandas.to_datetime(["2021-03-01", None, "2024-07-15"]),
            "amounts": [numpy.array([80.0, 45.5]), numpy.arange(4), numpy.zeros(0)],
        }
    )
    with Pool(templates.restricted, {"time_limit": "2s"}, source=RULE, name="rule") as pool:
        rows = frame.to_dict("records")
        frame["assessment"] = list(pool.map("assess", rows, returns=Assessment, return_exceptions=True))
    for customer, assessment in zip(frame.customer, frame.assessment, strict=True):
        print(customer, f"failed: {assessment}" if isinstance(assessment, SandboxError) else assessment)
