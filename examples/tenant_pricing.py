"""A service that keeps each tenant's pricing rule warm, in a sandbox of its own.

Orders go in as they are, and quotes come out checked. A rule that runs away costs only the order that it was pricing.
"""

import asyncio
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from enum import Enum
from typing import Annotated

from msgspec import Meta

from supervisor import AsyncSandbox, SandboxError, templates

LIMITS = {"memory_limit": "2MiB", "instruction_limit": 0, "supervisor.call_cpu_limit": "50ms"}

# These two would be tables of a database.
LIBRARY = {"money": "return { round = function(amount) return math.floor(amount * 100 + 0.5) / 100 end }"}
RULES = {
    "acme": """local money = require "money"
        function price(order)
            while order.count == 13 do end
            local is_gold = order.tier == "gold"
            return { total = money.round(order.unit_price * order.count * (is_gold and 0.9 or 1)),
                     reasons = is_gold and { "gold on " .. order.day } or {} }
        end""",
    "globex": "function price(order) return { total = -order.count, reasons = {} } end",
}


class Tier(Enum):
    BASIC = "basic"
    GOLD = "gold"


@dataclass
class Order:
    tenant: str
    tier: Tier
    count: int
    unit_price: Decimal = Decimal("4.99")
    day: date = date(2030, 1, 31)


@dataclass
class Quote:
    total: Annotated[float, Meta(ge=0)]
    reasons: list[str]


def as_number(value: object) -> object:
    return float(value) if isinstance(value, Decimal) else value


async def open_rule(tenant: str) -> AsyncSandbox:
    return await AsyncSandbox(
        templates.standard, LIMITS, source=RULES[tenant], name=tenant, modules=LIBRARY, convert=as_number, restart=True
    ).open()


async def quote(rule: AsyncSandbox, order: Order) -> Quote | SandboxError:
    try:
        return await rule.call("price", order, returns=Quote)
    except SandboxError as error:
        return error


async def main(orders: list[Order]) -> None:
    rules = {tenant: await open_rule(tenant) for tenant in RULES}
    try:
        print(*await asyncio.gather(*(quote(rules[order.tenant], order) for order in orders)), sep="\n")
    finally:
        await asyncio.gather(*(rule.close() for rule in rules.values()))


if __name__ == "__main__":
    acme = [Order("acme", Tier.GOLD, 3), Order("acme", Tier.GOLD, 13), Order("acme", Tier.BASIC, 2)]
    asyncio.run(main([*acme, Order("globex", Tier.BASIC, 1)]))
