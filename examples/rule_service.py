"""A service on loopback that evaluates its users' rules, each in a child of its own.

    python examples/rule_service.py 8765
    echo '{"rule": "return order.total > 100", "order": {"total": 120}}' | nc -q 1 127.0.0.1 8765

A request and its answer are one line of JSON each.
"""

import asyncio
import json
import sys

from supervisor import AsyncPool, SandboxError, templates

LIMITS = {"memory_limit": "2MiB", "instruction_limit": 100_000, "time_limit": 1, "message_limit": "64KiB"}
AT_ONCE = 16  # a pool starts as many children as it is asked for, so the service bounds them


async def evaluate(pool: AsyncPool, line: bytes) -> dict[str, object]:
    try:
        request = json.loads(line)
        async with pool.sandbox() as sandbox:
            await sandbox.execute("order = ...", request["order"])
            return {"matches": await sandbox.execute(request["rule"], name="rule") is True}
    except SandboxError as error:
        return {"error": str(error)}
    except (ValueError, KeyError, TypeError):
        return {"error": 'a request is {"rule": "...", "order": {...}}'}


async def main(port: int) -> None:
    room = asyncio.Semaphore(AT_ONCE)

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async for line in reader:
                async with room:
                    answer = await evaluate(pool, line)
                writer.write(json.dumps(answer).encode() + b"\n")
                await writer.drain()
        except (ValueError, ConnectionError):
            pass  # a line of over 64 KiB, or a client that left
        finally:
            writer.close()

    async with AsyncPool(templates.minimal, LIMITS, size=4) as pool:
        server = await asyncio.start_server(serve, "127.0.0.1", port)
        print("listening on port", server.sockets[0].getsockname()[1], flush=True)
        await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]) if len(sys.argv) > 1 else 0))
