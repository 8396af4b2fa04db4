"""A real pymodbus server in a thread, on loopback or behind a pseudo-terminal."""

import asyncio
import os
import select
import threading
import tty

from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.processes import free_endpoint

SIZE = 32  # addresses in each table
READ_INPUT, WRITES = 4, (5, 6, 15, 16)


class NullModem:
    """Two pseudo-terminals joined by a cable, which can be pulled, and which can spoil what it carries."""

    def __init__(self):
        self._ends = [os.openpty(), os.openpty()]
        for _, terminal in self._ends:
            tty.setraw(terminal)
        self.host, self.device = (os.ttyname(terminal) for _, terminal in self._ends)
        self.to_host = lambda data: data
        self.plugged = self._running = True
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def _carry(self):
        host, device = (master for master, _ in self._ends)
        while self._running:
            for end in select.select([host, device], [], [], 0.02)[0]:
                data = os.read(end, 4096)
                if self.plugged:
                    os.write(*((device, data) if end == host else (host, self.to_host(data))))

    def close(self):
        self._running = False
        self._thread.join()
        for pair in self._ends:
            for end in pair:
                os.close(end)


class ModbusServer:
    """`inputs` are its input registers. Each write goes into `written`, and then to `on_write`."""

    def __init__(self, transport, device_id=7):
        self.inputs, self.written, self.functions = [0] * SIZE, {}, set()
        self.on_write = self.refusal = lambda address: None
        self.modem = NullModem() if transport == "rtu" else None
        self.keys = {"driver": "modbus", "device_id": device_id}
        self.keys |= (
            {"port": self.modem.host, "baud": 115200} if self.modem else {"endpoint": free_endpoint()}
        )
        self._loop, self._server = asyncio.new_event_loop(), None
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._wait(self._serve())

    def _wait(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    async def _serve(self):
        def table(datatype, value):
            return [SimData(0, count=SIZE, values=value, datatype=datatype)]

        tables = [table(DataType.BITS, False) for _ in "cd"] + [table(DataType.REGISTERS, 0) for _ in "hi"]
        device = SimDevice(self.keys["device_id"], tuple(tables), action=self._act)
        if self.modem:
            self._server = ModbusSerialServer(
                device, port=self.modem.device, baudrate=115200, ignore_missing_devices=True
            )
        else:
            self._server = ModbusTcpServer(device, address=("127.0.0.1", int(self.keys["endpoint"][16:])))
        await self._server.serve_forever(background=True)

    async def _act(self, function, _start, address, _count, registers, values):
        if refusal := self.refusal(address):
            return refusal
        if function == READ_INPUT:
            registers[:SIZE] = self.inputs
        elif function in WRITES and values:
            self.functions.add(function)
            self.written |= {address + i: int(value) for i, value in enumerate(values)}
            self.on_write(address)
        return None

    def plug(self, plugged):
        if self.modem:
            self.modem.plugged = plugged
        else:
            self._wait(self._serve() if plugged else self._server.shutdown())

    def close(self):
        self._wait(self._server.shutdown())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        if self.modem:
            self.modem.close()
