"""A virtio driver that works through the tiny guest, and can make any mistake."""

import struct

from harness import wait_until

NEXT, WRITE, INDIRECT = 1, 2, 4
NEEDS_RESET = 0x40
QUEUE_SIZE = 8
NOTIFY, INTERRUPTS, STATUS = 0x50, 0x60, 0x70


class Driver:
    """Drives one queue, whose three parts are in the page at `ring`."""

    def __init__(self, machine, slot=0, queue=0, ring=0x1000000):
        self.machine, self.base, self.queue = machine, 0xD0000000 + slot * 4096, queue
        self.table, self.available, self.used = ring, ring + 0x400, ring + 0x800
        self.start()

    def get(self, register):
        return self.machine.ask("R", self.base + register)

    def set(self, register, value):
        self.machine.ask("W", self.base + register, value)

    def start(self, size=QUEUE_SIZE):
        self.offered = 0
        self.store(self.available, bytes(24))
        self.store(self.used, bytes(8))
        for register, value in [(STATUS, 0), (0x24, 1), (0x20, 1), (STATUS, 11)]:
            self.set(register, value)
        for register, value in [(0x30, self.queue), (0x38, size), (0x80, self.table)]:
            self.set(register, value)
        for register, value in [(0x90, self.available), (0xA0, self.used), (0x44, 1), (STATUS, 15)]:
            self.set(register, value)

    def store(self, address, data):
        for i, (word,) in enumerate(struct.iter_unpack("<Q", data)):
            self.machine.ask("w", address + 8 * i, word)

    def offer(self, *buffers, kick=True):
        """Each is (address, size, flags), and they are chained unless they also give a `next`."""
        for i, buffer in enumerate(buffers):
            if len(buffer) == 3:
                buffer = (*buffer[:2], buffer[2] | (i + 1 < len(buffers)), i + 1)
            self.store(self.table + 16 * i, struct.pack("<QIHH", *buffer))
        self.offered += 1  # every entry of the ring says descriptor 0
        self.machine.ask("W", self.available, self.offered << 16)
        if kick:
            self.set(NOTIFY, self.queue)

    def wait(self):
        wait_until(lambda: self.machine.ask("R", self.used) >> 16 == self.offered)

    def wait_until_stopped(self):
        wait_until(lambda: self.get(STATUS) & NEEDS_RESET)


class Disk(Driver):
    READ, STORE, FLUSH = 0, 1, 4

    def begin(self, kind, sector, address, size, **options):
        self.store(self.table + 0xC00, struct.pack("<QQQ", kind, sector, 0xFF))
        data = (address, size, WRITE if kind == self.READ else 0)
        self.offer((self.table + 0xC00, 16, 0), data, (self.table + 0xC10, 1, WRITE), **options)

    def result(self):
        self.wait()
        return self.machine.ask("r", self.table + 0xC10)

    def request(self, *arguments):
        self.begin(*arguments)
        return self.result()
