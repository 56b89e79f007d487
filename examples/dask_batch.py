"""Runs sandboxes inside the workers of a Dask cluster. Needs `pip install distributed`.

Templates, configs and errors pickle, and each worker starts its own fork server. A sandbox or a pool does not pickle,
so make it inside the task.
"""

from distributed import Client, LocalCluster

import supervisor
from supervisor import LimitExceeded, LuaError, Pool, templates

RATES = {"tea": 3, "coffee": 4}

template = templates.new(templates.restricted)
template.keeps.discard("os")
template.sets["rate"] = lambda item: RATES[item]
template.special = lambda env: env.update(tax=1)


def price_all(items: list[str]) -> list[int]:
    with Pool(template, size=2, source="function price(item) return rate(item) + tax end") as pool:
        return list(pool.map("price", items))


if __name__ == "__main__":
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        print(client.gather(client.map(price_all, [["tea", "coffee"], ["coffee"]])))
        for code in ("return rate('tea') * 2", "os.time()", "while true do end"):
            try:
                print(client.submit(supervisor.run, code, template).result())
            except LuaError as error:
                print("LuaError at line", error.line)
            except LimitExceeded as error:
                print("LimitExceeded:", error.limit)
