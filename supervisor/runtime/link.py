"""The child's end of the pipes."""

import os
import select
from collections.abc import Callable
from io import FileIO
from os import write
from time import monotonic
from typing import Any

import msgspec

from supervisor.ipc import (
    MAX_FRAME,
    READ_SIZE,
    REPLY_FD,
    REQUEST_FD,
    SHORT_READ,
    FromHost,
    Inbox,
    Message,
    encode,
)
from supervisor.polling import Poller

decode: Callable[[Any], Any] = msgspec.msgpack.Decoder(FromHost).decode


class Link:
    def __init__(self) -> None:
        self._inbox = Inbox()
        self._poller = Poller()
        self._read = FileIO(REQUEST_FD, closefd=False).read
        self._readable = select.poll()
        self._readable.register(REQUEST_FD, select.POLLIN)

    def send(self, message: Message) -> int:
        """Returns the size of the frame."""
        payload = encode(message)
        frame = len(payload).to_bytes(4) + payload
        written = write(REPLY_FD, frame)
        while written < len(frame):
            written += write(REPLY_FD, memoryview(frame)[written:])
        return written

    def receive(self) -> Any:
        """The host sends one frame and then waits, so a read never holds part of the next. Exits at end of file."""
        read, size = self._read, SHORT_READ
        while True:
            began = monotonic()
            while (data := read(size)) is None and (data := read(size)) is None:
                if not self._poller.pause(began):
                    self._readable.poll()
                    self._poller.woke(began)
            if size == SHORT_READ > len(data) > 0:  # a short frame is written, and so read, in one piece
                return decode(data[4:])
            if not data:
                os._exit(0)
            if (payload := self._inbox.next(data, MAX_FRAME)) is not None:
                return decode(payload)
            size = READ_SIZE
