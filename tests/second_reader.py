"""A reader of snapshots that follows docs/format.md, and shares no code with thaw."""

import struct
from collections import namedtuple

import lz4.block
import xxhash
import zstandard

PAGE = 4096
FOOTER = struct.Struct("<8sIIQQQQQQ16s24s16sQ")
REFERENCE = struct.Struct("<QQII")
BLOCK = struct.Struct("<QQQQII")
RECORD = struct.Struct("<16sII")
INDEX, HOT_SET, MACHINE, PARENT, ANNEXES = 1, 2, 3, 4, 5
RAW, LZ4, ZSTD, BAD, ZERO = 1, 2, 3, 4, 5

Footer = namedtuple(
    "Footer",
    "magic version page_bytes required optional page_count total_bytes "
    "hot_bytes metadata_bytes id sections ram_id checksum",
)
Block = namedtuple("Block", "window pages offset checksum stored_bytes kind")


def checked(data, checksum):
    assert xxhash.xxh3_64_intdigest(data) == checksum
    return data


def pages_of(window, mask):
    return [window * 64 + bit for bit in range(64) if mask >> bit & 1]


def pack_records(records):
    return b"".join(
        RECORD.pack(name.encode(), instance, len(payload)) + payload + bytes(-len(payload) % 8)
        for (name, instance), payload in records.items()
    )


class Snapshot:
    def __init__(self, path, data=None):
        self.data = data or path.read_bytes()
        assert checked(self.data[:24], *struct.unpack("<Q", self.data[24:32]))[:8] == b"THAWSNAP"
        self.footer = footer = Footer(*FOOTER.unpack(self.data[-128:]))
        checked(self.data[-128:-8], footer.checksum)
        assert (footer.magic, footer.version, footer.required & ~7) == (b"THAWFOOT", 1, 0)
        assert footer.total_bytes == len(self.data)
        self.metadata = self.data[-256 - footer.metadata_bytes : -256]
        assert xxhash.xxh3_128_digest(self.metadata, seed=footer.page_count) == footer.id
        self.sections = dict(struct.iter_unpack("<I4x24s", self.chunk(footer.sections)))
        self.parent = None
        if footer.required & 1:
            link = self.chunk(self.sections[PARENT])
            self.parent = Snapshot(path.resolve().parent / link[16:].decode())
            assert self.parent.footer.ram_id == link[:16]

    def chunk(self, reference):
        offset, checksum, stored_bytes, raw_bytes = REFERENCE.unpack(reference)
        if not stored_bytes:
            return b""
        stored = checked(self.metadata[offset : offset + stored_bytes], checksum)
        return lz4.block.decompress(stored, uncompressed_size=raw_bytes)

    def blocks(self, reference=None, level=3):
        chunk = self.chunk(reference or self.sections[INDEX])
        if level == 0:
            yield from map(Block._make, BLOCK.iter_unpack(chunk))
        else:
            for (child,) in struct.iter_unpack("24s", chunk):
                yield from self.blocks(child, level - 1)

    def block_of(self, page):
        return next(block for block in self.blocks() if page in pages_of(block.window, block.pages))

    def decode(self, block):
        """Gives the bytes of each of its pages. Those of a bad one are zeros."""
        pages = pages_of(block.window, block.pages)
        raw = self.data[block.offset : block.offset + block.stored_bytes]
        raw = bytes(len(pages) * PAGE) if block.kind >= BAD else checked(raw, block.checksum)
        if block.kind == LZ4:
            raw = lz4.block.decompress(raw, uncompressed_size=len(pages) * PAGE)
        elif block.kind == ZSTD:
            raw = zstandard.ZstdDecompressor().decompress(raw)
        return {page: raw[i * PAGE : (i + 1) * PAGE] for i, page in enumerate(pages)}

    def ram(self):
        ram = self.parent.ram() if self.parent else bytearray(self.footer.page_count * PAGE)
        for block in self.blocks():
            for page, data in self.decode(block).items():
                ram[page * PAGE : (page + 1) * PAGE] = data
        return ram

    def bad_pages(self):
        return [
            page
            for block in self.blocks()
            if block.kind == BAD
            for page in pages_of(block.window, block.pages)
        ]

    def hot_pages(self):
        batches = struct.iter_unpack("<QQQQ", self.chunk(self.sections[HOT_SET]))
        return [page for window, load, _, _ in batches for page in pages_of(window, load)]

    def annexes(self):
        found = []
        for offset, size, name in struct.iter_unpack("<QQ16s", self.chunk(self.sections[ANNEXES])):
            if size:
                found.append(Snapshot(None, self.data[offset : offset + size]))
                assert found[-1].footer.id == name
            else:
                found.append(next(a for a in self.parent.annexes() if a.footer.ram_id == name))
        return found

    def records(self):
        """The machine state, as {(name, instance): payload}."""
        state, records = self.chunk(self.sections[MACHINE]), {}
        while state:
            name, instance, size = RECORD.unpack_from(state)
            records[name.rstrip(b"\0").decode(), instance] = bytearray(state[24 : 24 + size])
            state = state[24 + (size + 7) // 8 * 8 :]
        return records

    def write_with_records(self, path, records):
        """Writes a copy that has other machine state, and good checksums."""
        self.write_with_sections(path, {}, pack_records(records))

    def write_with_sections(self, path, references, state=None):
        metadata = bytearray(self.metadata)

        def add_chunk(raw):
            stored, offset = lz4.block.compress(raw, store_size=False), len(metadata)
            metadata.extend(stored)
            return REFERENCE.pack(offset, xxhash.xxh3_64_intdigest(stored), len(stored), len(raw))

        sections = {**self.sections, **references}
        if state:
            sections[MACHINE] = add_chunk(state)
        table = add_chunk(b"".join(struct.pack("<I4x24s", *item) for item in sections.items()))
        body = self.data[: -256 - 2 * len(self.metadata)] + metadata * 2
        footer = FOOTER.pack(
            *self.footer._replace(
                total_bytes=len(body) + 256,
                metadata_bytes=len(metadata),
                sections=table,
                id=xxhash.xxh3_128_digest(metadata, seed=self.footer.page_count),
            )
        )[:-8]
        path.write_bytes(body + (footer + struct.pack("<Q", xxhash.xxh3_64_intdigest(footer))) * 2)


def damage_page(path, page):
    """Flips a bit in the block that holds a page, and returns the pages of that block."""
    block = Snapshot(path).block_of(page)
    with path.open("r+b") as file:
        file.seek(block.offset + block.stored_bytes // 2)
        byte = file.read(1)[0]
        file.seek(-1, 1)
        file.write(bytes([byte ^ 1]))
    return pages_of(block.window, block.pages)
