/* The CRC-32 of what each end sends, eight bytes at a time. */
#include <middleclick_vnf.h>
#include <stdlib.h>

typedef struct {
    uint32_t table[8][256];
} tables;

typedef struct {
    uint64_t bytes;
    uint32_t crc;
    uint32_t next; /* the TCP sequence number after those bytes */
    bool started, skipped;
} direction;

static void *create(const void *options, size_t len) {
    (void)options, (void)len;
    tables *t = malloc(sizeof *t);
    for (int row = 0; t && row < 8; row++)
        for (uint32_t byte = 0; byte < 256; byte++) {
            uint32_t crc = row ? t->table[row - 1][byte] : byte;
            for (int bit = 0; bit < 8; bit++)
                crc = crc >> 1 ^ (crc & 1 ? 0xedb88320 : 0);
            t->table[row][byte] = crc;
        }
    return t;
}

static uint32_t extend(const tables *t, uint32_t crc, const uint8_t *data, size_t len) {
    for (crc = ~crc; len >= 8; data += 8, len -= 8) {
        uint32_t next = 0;
        for (int i = 0; i < 8; i++)
            next ^= t->table[7 - i][data[i] ^ (i < 4 ? crc >> 8 * i & 0xff : 0)];
        crc = next;
    }
    while (len--)
        crc = crc >> 8 ^ t->table[0][(crc ^ *data++) & 0xff];
    return ~crc;
}

static mc_verdict add(mc_call *call, mc_packet *p, void *state) {
    if (!mc_is_whole(p) || p->related)
        return MC_PASS;
    direction *d = (direction *)state + p->from_client;
    uint32_t len = mc_payload_len(p), old = 0;
    if (p->at.protocol == MC_TCP) {
        uint32_t seq = mc_get32(mc_transport(p) + 4) + !!(mc_tcp_flags(p) & MC_SYN);
        if (!d->started)
            d->next = seq;
        d->started = true;
        int32_t behind = (int32_t)(d->next - seq);
        if (!len || (behind > 0 && (uint32_t)behind >= len))
            return MC_PASS;
        d->skipped |= behind < 0;
        old = (uint32_t)MC_MAX(behind, 0);
        d->next = seq + len;
    }
    d->skipped |= p->at.cut > 0;
    d->crc = extend(call->self, d->crc, mc_payload(p) + old, len - old);
    d->bytes += len - old;
    return MC_PASS;
}

static void report(mc_call *call, void *state) {
    const direction *server = state, *client = server + 1;
    const mc_value values[] = {
        {"client_crc32", .number = client->crc},
        {"client_bytes", .number = client->bytes},
        {"server_crc32", .number = server->crc},
        {"server_bytes", .number = server->bytes},
        {"complete", MC_TRUTH, .number = !client->skipped && !server->skipped},
    };
    call->api->emit(call, "checksum", values, sizeof values / sizeof *values);
}

MC_EXPORT const mc_vnf_class mc_payload_checksum = {
    MC_VNF_ABI, 2 * sizeof(direction), create, free, add, report};
