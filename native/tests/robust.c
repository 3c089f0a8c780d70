/* Random input for the harnesses. */
#include "tests/check.h"
#include "tests/harness.h"

void engine_survives_any_segments(rng *r) {
    for (int round = 0; round < 20; round++) {
        uint8_t input[2 + 8 * 150];
        uint32_t calm = 2 + pick(r, 30);
        for (size_t i = 0; i < sizeof input; i++)
            input[i] = (uint8_t)pick(r, 256);
        /* Mostly a handshake and then segments in order, or nothing would get far. */
        for (uint8_t *d = input + 2, n = 0; d < input + sizeof input; d += 8, n++) {
            if (pick(r, calm))
                d[0] = n < 2 ? n * 0x11 : d[0] | 0x80, d[1] *= n > 2;
            if (pick(r, calm))
                d[2] = 0;
            if (pick(r, calm))
                d[3] = 0, d[6] &= 0x7f, d[7] &= 0x7f;
        }
        harness_segments(input, sizeof input);
    }
}

void engine_survives_any_frames(rng *r) {
    static const uint8_t starts[][10] = {
        {8, 0, 0x45}, {0x86, 0xdd, 0x60}, {8, 6, 0, 1, 8, 0, 6, 4, 0, 1}};
    static const uint8_t protocols[] = {MC_TCP, MC_UDP, MC_UDP, MC_ICMP, MC_ICMP6, 44, 0, 43};
    for (int round = 0; round < 5; round++) {
        uint8_t input[1 + 40 * 122] = {(uint8_t)pick(r, 256)};
        for (uint8_t *at = input + 1; at < input + sizeof input; at += 122) {
            uint8_t *ip = at + 16, kind = (uint8_t)pick(r, 3);
            at[0] = (uint8_t)pick(r, 32), at[1] = 120;
            memcpy(ip - 2, starts[kind], sizeof *starts);
            if (kind < 2) {
                ip[kind ? 5 : 3] = (uint8_t)(kind ? 64 : 100);
                ip[kind ? 6 : 9] = protocols[pick(r, sizeof protocols)];
                ip[kind ? 52 : 32] = 0x50;
            }
            for (uint32_t changes = pick(r, 6); changes--;)
                ip[pick(r, 100)] = (uint8_t)(pick(r, 2) ? pick(r, 256) : 1u << pick(r, 8));
        }
        harness_frames(input, sizeof input);
    }
}

void capture_reader_survives_any_file(rng *r) {
    const uint32_t pcap[] = {0xa1b2c3d4, 0x40002, 0, 0, 100, 1, 1, 2, 4, 4, 0, 1, 3, 4, 9, 0};
    const uint32_t pcapng[] = {
        0x0a0d0d0a, 28, 0x1a2b3c4d, 1,    0,       0, 28,           /* section */
        1,          28, 101,        0,    0x10009, 9, 28,           /* interface */
        6,          36, 0,          1,    2,       3, 3,  0x45, 36, /* packet */
        3,          20, 4,          0x60, 20,                       /* simple packet */
    };
    for (int round = 0; round < 300; round++) {
        uint8_t file[sizeof pcapng];
        size_t len = round % 2 ? sizeof pcap : sizeof pcapng;
        memcpy(file, round % 2 ? pcap : pcapng, len);
        for (uint32_t flips = pick(r, 4); flips--;)
            file[pick(r, len)] = (uint8_t)(pick(r, 2) ? pick(r, 256) : 4 * pick(r, 12));
        harness_capture(file, pick(r, 4) ? len : pick(r, len));
    }
}

void engine_survives_any_http(rng *r) {
    for (int round = 0; round < 10; round++) {
        uint8_t input[2 + 8 * 12] = {(uint8_t)pick(r, 256), (uint8_t)pick(r, 256)};
        /* Mostly a start line, two fields, an empty line and a body, from each side in turn. */
        for (uint8_t *d = input + 2, side = 0; d < input + sizeof input; d += 8, side ^= 1) {
            const uint32_t first[] = {side ? 5 : 0, 10, 12, 9, 24, 24, 9};
            const uint32_t choices[] = {4, 3, 12, 1, 8, 2, 1};
            d[0] = (uint8_t)(0x70 | side | (pick(r, 6) ? 0 : 2 * pick(r, 8)));
            for (int i = 0; i < 7; i++)
                d[1 + i] =
                    (uint8_t)(pick(r, 40) ? 0x80 + first[i] + pick(r, choices[i]) : pick(r, 256));
        }
        harness_http(input, sizeof input);
    }
}
