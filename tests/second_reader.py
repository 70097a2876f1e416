"""A reader of snapshots that follows docs/format.md, and shares no code with thaw."""

import hashlib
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
INDEX, HOT_SET, MACHINE, PARENT, ANNEXES, SEAL = 1, 2, 3, 4, 5, 6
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


def sha256(*parts):
    return hashlib.sha256(b"".join(parts)).digest()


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

    def index_digest(self, reference, level=3):
        if not (chunk := self.chunk(reference)):
            return bytes(32)
        if level:
            children = struct.iter_unpack("24s", chunk)
            return sha256(b"THAWNODE", *(self.index_digest(at, level - 1) for at, in children))
        parts = [b"THAWLEAF"]
        for window, pages, offset, _, size, kind in BLOCK.iter_unpack(chunk):
            parts.append(struct.pack("<QQI", window, pages, kind))
            parts.append(sha256(self.data[offset : offset + size]) if size else bytes(32))
        return sha256(*parts)

    def digest(self):
        """From the bytes that it covers, with no look at the seal."""
        footer = self.footer
        parts = [b"THAWSEAL", struct.pack("<IIQQQQ", *footer[1:6], footer.hot_bytes), footer.ram_id]
        parts.append(self.index_digest(self.sections[INDEX]))
        parts += [sha256(self.chunk(self.sections[kind])) for kind in (HOT_SET, MACHINE, PARENT)]
        parts.append(bytes.fromhex(self.parent.digest()[7:]) if self.parent else bytes(32))
        table = self.chunk(self.sections.get(ANNEXES, bytes(24)))
        for offset, size, name in struct.iter_unpack("<QQ16s", table):
            own = size and Snapshot(None, self.data[offset : offset + size]).digest()[7:]
            parts.append(bytes.fromhex(own) if own else sha256(name))
        return "sha256:" + sha256(*parts, bytes(32 * 16 - len(table))).hex()

    def write_with_records(self, path, records):
        """Writes a copy that has other machine state, and good checksums."""
        self.write_with_chunks(path, {MACHINE: pack_records(records)})

    def body(self):
        return self.data[: -256 - 2 * self.footer.metadata_bytes]

    def add_chunk(self, raw):
        stored, offset = lz4.block.compress(raw, store_size=False), len(self.metadata)
        self.metadata += stored
        return REFERENCE.pack(offset, xxhash.xxh3_64_intdigest(stored), len(stored), len(raw))

    def change_leaf(self, reference, window, change, entry_bytes=24, level=3):
        """Adds a copy of the way to a leaf, of the index or of its proofs."""
        chunk = self.chunk(reference)
        if not level:
            return self.add_chunk(change(chunk))
        at = window // 64**level % 64 * entry_bytes
        child = self.change_leaf(chunk[at : at + 24], window, change, entry_bytes, level - 1)
        return self.add_chunk(chunk[:at] + child + chunk[at + 24 :])

    def write_with_chunks(self, path, chunks):
        self.write_with_sections(path, {kind: self.add_chunk(raw) for kind, raw in chunks.items()})

    def write_with_sections(self, path, references):
        sections = {**self.sections, **references}
        table = self.add_chunk(b"".join(struct.pack("<I4x24s", *item) for item in sections.items()))
        metadata = self.metadata
        body = self.body() + metadata * 2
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


def forge_page(path, page, with_proof=False, bits=1):
    """Changes the block that holds a page, which must be raw, and makes all checksums match."""
    snapshot = Snapshot(path)
    block, data = snapshot.block_of(page), bytearray(snapshot.data)
    span = slice(block.offset, block.offset + block.stored_bytes)
    data[span.start + pages_of(block.window, block.pages).index(page) * PAGE] ^= bits
    proofs = sha256(snapshot.data[span]), sha256(data[span])
    forged = block._replace(checksum=xxhash.xxh3_64_intdigest(data[span]))
    entries = BLOCK.pack(*block), BLOCK.pack(*forged)
    snapshot.data, sections = bytes(data), snapshot.sections
    sections[INDEX] = snapshot.change_leaf(
        sections[INDEX], block.window, lambda leaf: leaf.replace(*entries)
    )
    if with_proof:
        seal = snapshot.chunk(sections[SEAL])
        root = snapshot.change_leaf(seal[:24], block.window, lambda leaf: leaf.replace(*proofs), 56)
        sections[SEAL] = snapshot.add_chunk(root + seal[24:])
    snapshot.write_with_sections(path, {})
