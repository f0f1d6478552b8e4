"""A TCP relay on loopback that counts the bytes passing through, and can go silent like a cut cable."""

import asyncio
import threading
from contextlib import suppress


class Relay:
    def __init__(self, target_port):
        self.streams = []  # For each connection, all that the client sent.
        self._target_port, self._cut_before = target_port, 0
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def cut(self):
        self._cut_before = float("inf")

    def mend(self):
        """New connections work again. The old ones stay silent, as after a change of address."""
        self._cut_before = len(self.streams)

    async def _serve(self, client_reader, client_writer):
        number = len(self.streams)
        self.streams.append(bytearray())
        with suppress(OSError):
            reader, writer = await asyncio.open_connection("127.0.0.1", self._target_port)
            await asyncio.gather(
                self._copy(number, client_reader, writer, self.streams[number]),
                self._copy(number, reader, client_writer, bytearray()),
            )
        client_writer.close()

    async def _copy(self, number, reader, writer, log):
        with suppress(OSError):
            while data := await reader.read(65536):
                if number >= self._cut_before:
                    log += data
                    writer.write(data)
        if number >= self._cut_before:
            writer.close()

    def close(self):
        async def wind_up():
            self._server.close()
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        asyncio.run_coroutine_threadsafe(wind_up(), self._loop).result(10)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(10)
        self._loop.close()
