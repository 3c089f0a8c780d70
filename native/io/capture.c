#include "io/capture.h"

#include <string.h>

#include "store/timers.h"

__extension__ typedef __int128 int128;

#define WIDE_SNAP 262144
#define FCS 4
/* Far enough from INT64_MAX that any timeout can be added. */
#define LATEST_TIME (INT64_MAX / 8 * 7)

enum { SECTION = 0x0a0d0d0a, INTERFACE = 1, OLD_PACKET = 2, SIMPLE_PACKET = 3, PACKET = 6 };

static uint16_t get16(const mc_capture *c, const uint8_t *p) {
    uint16_t value;
    memcpy(&value, p, 2);
    return c->swapped ? __builtin_bswap16(value) : value;
}

static uint32_t get32(const mc_capture *c, const uint8_t *p) {
    uint32_t value;
    memcpy(&value, p, 4);
    return c->swapped ? __builtin_bswap32(value) : value;
}

static uint64_t get64(const mc_capture *c, const uint8_t *p) {
    uint64_t value;
    memcpy(&value, p, 8);
    return c->swapped ? __builtin_bswap64(value) : value;
}

static void put32(const mc_capture *c, uint8_t *p, uint64_t wide) {
    uint32_t value = c->swapped ? __builtin_bswap32((uint32_t)wide) : (uint32_t)wide;
    memcpy(p, &value, 4);
}

static size_t interface_count(const mc_capture *c) {
    return c->interfaces.len / sizeof(mc_interface);
}

static const mc_interface *interface(const mc_capture *c, size_t index) {
    return (const mc_interface *)c->interfaces.data + index;
}

static mc_record bad(mc_error *error, const char *what) {
    mc_fail(error, 0, "%s", what);
    return MC_RECORD_BAD;
}

static mc_record add_interface(mc_capture *c, mc_interface added, uint8_t *snap, mc_error *error) {
    added.snap = get32(c, snap);
    if (c->widen && added.snap && added.snap < WIDE_SNAP)
        put32(c, snap, WIDE_SNAP);
    if (interface_count(c) == MC_INTERFACE_LIMIT ||
        !mc_bytes_append(&c->interfaces, &added, sizeof added))
        return bad(error, "it describes more than 65536 interfaces");
    return MC_RECORD_OTHER;
}

static uint32_t crc32(const uint8_t *data, size_t len) {
    static const uint32_t nibbles[16] = {0x00000000, 0x1db71064, 0x3b6e20c8, 0x26d930ac,
                                         0x76dc4190, 0x6b6b51f4, 0x4db26158, 0x5005713c,
                                         0xedb88320, 0xf00f9344, 0xd6d6a3e8, 0xcb61b38c,
                                         0x9b64c2b0, 0x86d3d2d4, 0xa00ae278, 0xbdbdf21c};
    uint32_t crc = UINT32_MAX;
    for (size_t i = 0; i < 2 * len; i++)
        crc = crc >> 4 ^ nibbles[(crc ^ data[i / 2] >> i % 2 * 4) & 15];
    return ~crc;
}

/* Done as a frame is read, this leaves what is wrong with its check sequence: zero, usually. Done
 * again as it is written, it gives a sequence that is as right as the old, whatever was edited. */
static void toggle_fcs(uint8_t *frame, size_t len) {
    uint32_t crc = crc32(frame, len);
    for (size_t i = 0; i < FCS; i++)
        frame[len + i] ^= (uint8_t)(crc >> 8 * i);
}

static mc_record packet(mc_capture *c, mc_frame *frame, uint32_t index, uint32_t original) {
    frame->interface = index;
    frame->link = interface(c, index)->link;
    frame->missing = original > frame->len ? (uint32_t)MC_MIN(original - frame->len, 1u << 30) : 0;
    if ((frame->fcs = interface(c, index)->has_fcs && !frame->missing && frame->len >= FCS))
        toggle_fcs(frame->data, frame->len -= FCS);
    frame->time = c->time;
    return MC_RECORD_PACKET;
}

static mc_record read_pcap(mc_capture *c, uint8_t *data, size_t len, size_t *size, mc_frame *frame,
                           mc_error *error) {
    if (len < (*size = c->record_header))
        return MC_RECORD_PARTIAL;
    uint32_t captured = get32(c, data + 8);
    if (captured > MC_RECORD_LIMIT)
        return bad(error, "a packet claims to be longer than 16 MiB");
    if (len < (*size += captured))
        return MC_RECORD_PARTIAL;
    int64_t tick = interface(c, 0)->per_second == MC_SECOND ? 1 : 1000;
    c->time = get32(c, data) * MC_SECOND + get32(c, data + 4) * tick;
    *frame = (mc_frame){.data = data + c->record_header, .len = captured, .record = data};
    return packet(c, frame, 0, get32(c, data + 12));
}

static mc_record read_interface(mc_capture *c, uint8_t *data, size_t size, mc_error *error) {
    mc_interface added = {.link = get16(c, data + 8), .per_second = 1000000};
    for (size_t at = 16, len; at + 8 <= size; at += 4 + ((len + 3) & ~(size_t)3)) {
        uint16_t code = get16(c, data + at);
        len = get16(c, data + at + 2);
        if (!code || at + 8 + len > size)
            break;
        if (code == 9 && len == 1) { /* if_tsresol */
            unsigned binary = data[at + 4] & 0x80, exponent = data[at + 4] & 0x7f;
            if (exponent > (binary ? 63 : 19))
                return bad(error, "an interface has an impossible time resolution");
            for (added.per_second = 1; exponent--;)
                added.per_second *= binary ? 2 : 10;
        } else if (code == 13 && len == 1) { /* if_fcslen: writers disagree on its unit */
            added.has_fcs =
                added.link == MC_LINK_ETHERNET && (data[at + 4] == FCS || data[at + 4] == 8 * FCS);
        } else if (code == 14 && len == 8) { /* if_tsoffset */
            added.epoch = (int64_t)get64(c, data + at + 4);
        }
    }
    return add_interface(c, added, data + 12, error);
}

static mc_record read_packet_block(mc_capture *c, uint8_t *data, size_t size, mc_frame *frame,
                                   mc_error *error) {
    uint32_t type = get32(c, data), header = type == SIMPLE_PACKET ? 12 : 28;
    if (size < header + 4)
        return bad(error, "a packet block is too short");
    uint32_t index = type == PACKET       ? get32(c, data + 8)
                     : type == OLD_PACKET ? get16(c, data + 8)
                                          : 0;
    if (index >= interface_count(c))
        return bad(error, "a packet names an interface that was not described");
    const mc_interface *from = interface(c, index);
    uint32_t original = get32(c, data + header - 4);
    *frame = (mc_frame){.data = data + header, .record = data};
    if (type == SIMPLE_PACKET) {
        frame->len = from->snap ? MC_MIN(original, from->snap) : original;
        /* Its length follows from the snap length, so it cannot be copied under another. */
        frame->record = c->widen ? NULL : data;
    } else {
        frame->len = get32(c, data + 20);
        uint64_t ticks = (uint64_t)get32(c, data + 12) << 32 | get32(c, data + 16);
        int128 time =
            (int128)from->epoch * MC_SECOND + (from->per_second == 1000000 ? (int128)ticks * 1000
                                               : from->per_second == MC_SECOND
                                                   ? (int128)ticks
                                                   : (int128)ticks * MC_SECOND / from->per_second);
        c->time = (int64_t)MC_MAX(MC_MIN(time, LATEST_TIME), 0);
    }
    if (frame->len > size - header - 4)
        return bad(error, "a packet is longer than its block");
    return packet(c, frame, index, original);
}

static mc_record read_block(mc_capture *c, uint8_t *data, size_t len, size_t *size, mc_frame *frame,
                            mc_error *error) {
    if (len < (*size = 12))
        return MC_RECORD_PARTIAL;
    uint32_t type = get32(c, data);
    if (type == SECTION && get32(c, data + 8) == 0x4d3c2b1a)
        c->swapped = !c->swapped;
    if (type == SECTION && get32(c, data + 8) != 0x1a2b3c4d)
        return bad(error, "a section has no byte-order mark");
    *size = get32(c, data + 4);
    if (*size < (type == SECTION     ? 28u
                 : type == INTERFACE ? 20u
                                     : 12u) ||
        *size % 4 || *size > MC_RECORD_LIMIT)
        return bad(error, "a block has an impossible length");
    if (len < *size)
        return MC_RECORD_PARTIAL;
    if (get32(c, data + *size - 4) != *size)
        return bad(error, "a block's two length fields disagree");
    switch (type) {
    case SECTION:
        c->interfaces.len = 0;
        memset(data + 16, 0xff, 8); /* the section's length may change: say it is unknown */
        return MC_RECORD_OTHER;
    case INTERFACE: return read_interface(c, data, *size, error);
    case PACKET:
    case OLD_PACKET:
    case SIMPLE_PACKET: return read_packet_block(c, data, *size, frame, error);
    default: return MC_RECORD_OTHER;
    }
}

static mc_record read_file_header(mc_capture *c, uint8_t *data, size_t len, size_t *size,
                                  mc_error *error) {
    enum { MICRO = 0xc3d4, NANO = 0x3c4d, MODIFIED = 0xcd34 };
    c->swapped = false;
    c->swapped = get32(c, data) >> 16 != 0xa1b2;
    uint32_t magic = get32(c, data), kind = magic & 0xffff;
    if (magic >> 16 != 0xa1b2 || (kind != MICRO && kind != NANO && kind != MODIFIED)) {
        return bad(error, "it is neither pcap nor pcapng");
    }
    if (len < (*size = 24))
        return MC_RECORD_PARTIAL;
    c->format = MC_FORMAT_PCAP;
    c->record_header = kind == MODIFIED ? 24 : 16;
    mc_interface only = {.link = (uint16_t)get32(c, data + 20),
                         .per_second = kind == NANO ? MC_SECOND : 1000000};
    /* The top of the link type says that there is one, and of two 16-bit words. */
    only.has_fcs = only.link == MC_LINK_ETHERNET && (get32(c, data + 20) >> 24 & 0xf4) == 0x24;
    return add_interface(c, only, data + 16, error);
}

bool mc_capture_at_border(const mc_capture *c, const uint8_t *data, size_t len) {
    if (c->format != MC_FORMAT_PCAPNG || len < 4)
        return c->format == MC_FORMAT_UNKNOWN;
    uint32_t type = get32(c, data);
    return type != PACKET && type != OLD_PACKET && type != SIMPLE_PACKET;
}

mc_record mc_capture_read(mc_capture *c, uint8_t *data, size_t len, size_t *size, mc_frame *frame,
                          mc_error *error) {
    if (c->format == MC_FORMAT_PCAP)
        return read_pcap(c, data, len, size, frame, error);
    if (len < (*size = 4))
        return MC_RECORD_PARTIAL;
    if (c->format == MC_FORMAT_UNKNOWN && mc_get32(data) != SECTION)
        return read_file_header(c, data, len, size, error);
    mc_record record = read_block(c, data, len, size, frame, error);
    if (record == MC_RECORD_OTHER)
        c->format = MC_FORMAT_PCAPNG;
    return record;
}

/* Held data can outlive its section, and then needs an interface of the new one. */
static size_t interface_for(const mc_capture *c, const mc_frame *frame) {
    size_t index = frame->interface, count = interface_count(c);
    if (index < count && interface(c, index)->link == frame->link)
        return index;
    for (index = 0; index < count && interface(c, index)->link != frame->link;)
        index++;
    return index;
}

static bool write_new(const mc_capture *c, const mc_frame *frame, mc_bytes *out) {
    bool ng = c->format == MC_FORMAT_PCAPNG;
    size_t index = interface_for(c, frame), header = ng ? 28 : c->record_header;
    if (index == interface_count(c))
        return false;
    const mc_interface *to = interface(c, index);
    uint32_t fcs = to->has_fcs ? FCS : 0, len = frame->len + (frame->missing ? 0 : fcs);
    size_t size = header + (ng ? ((len + 3) & ~3u) + 4 : len);
    if (!mc_bytes_reserve(out, out->len + size))
        return false;
    uint8_t *record = memset(out->data + out->len, 0, header);
    if (ng) {
        int128 since = MC_MAX(MC_MIN(frame->time - (int128)to->epoch * MC_SECOND, LATEST_TIME), 0);
        uint64_t ticks = (uint64_t)((since * to->per_second + MC_SECOND - 1) / MC_SECOND);
        memset(record + size - 8, 0, 4);
        put32(c, record, PACKET);
        put32(c, record + 4, size);
        put32(c, record + 8, index);
        put32(c, record + 12, ticks >> 32);
        put32(c, record + 16, ticks);
        put32(c, record + size - 4, size);
    } else {
        int64_t fraction = frame->time % MC_SECOND;
        put32(c, record, (uint64_t)(frame->time / MC_SECOND));
        put32(c, record + 4, (uint64_t)(to->per_second == MC_SECOND ? fraction : fraction / 1000));
    }
    put32(c, record + (ng ? 20 : 8), len);
    put32(c, record + (ng ? 24 : 12), frame->len + frame->missing + fcs);
    memcpy(record + header, frame->data, frame->len);
    if (len > frame->len) {
        memset(record + header + frame->len, 0, FCS);
        toggle_fcs(record + header, frame->len);
    }
    out->len += size;
    return true;
}

bool mc_capture_write(const mc_capture *c, const mc_frame *frame, mc_bytes *out) {
    if (!frame->record)
        return write_new(c, frame, out);
    size_t size = c->format == MC_FORMAT_PCAP ? c->record_header + frame->len + FCS * frame->fcs
                                              : get32(c, frame->record + 4);
    if (!mc_bytes_append(out, frame->record, size))
        return false;
    if (frame->fcs)
        toggle_fcs(out->data + out->len - size + (frame->data - frame->record), frame->len);
    return true;
}

void mc_capture_free(mc_capture *c) { mc_bytes_free(&c->interfaces); }
