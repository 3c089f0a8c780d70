#define _GNU_SOURCE
#include "live/fanout.h"

#include <linux/filter.h>
#include <linux/if_packet.h>
#include <sys/socket.h>

#include "flow/split.h"

/* Cells of the program's memory. The first two are the ports. */
enum { SUM = 2, HASH };

typedef struct {
    struct sock_filter code[4 * MC_MAX_IGNORED + 256];
    uint16_t len;
} program;

static void put(program *p, uint16_t code, uint32_t k) {
    p->code[p->len++] = (struct sock_filter){code, 0, 0, k};
}

/* Skips `yes` or `no` instructions. */
static void branch(program *p, uint16_t test, uint32_t k, size_t yes, size_t no) {
    p->code[p->len++] = (struct sock_filter){BPF_JMP | test, (uint8_t)yes, (uint8_t)no, k};
}

static uint32_t in_ip(uint32_t offset) { return (uint32_t)SKF_NET_OFF + offset; }

static void add_to(program *p, uint32_t cell) {
    put(p, BPF_LDX | BPF_MEM, cell);
    put(p, BPF_ALU | BPF_ADD | BPF_X, 0);
    put(p, BPF_ST, cell);
}

static void read_ports(program *p, bool ipv6) {
    if (!ipv6) {
        put(p, BPF_LD | BPF_H | BPF_ABS, in_ip(6));
        branch(p, BPF_JSET, 0x3fff, 8, 0);
    }
    put(p, BPF_LD | BPF_B | BPF_ABS, in_ip(ipv6 ? 6 : 9));
    branch(p, BPF_JEQ, MC_TCP, 1, 0);
    branch(p, BPF_JEQ, MC_UDP, 0, 5);
    put(p, ipv6 ? BPF_LDX | BPF_IMM : BPF_LDX | BPF_B | BPF_MSH, ipv6 ? 40 : in_ip(0));
    for (uint32_t i = 0; i < 2; i++) {
        put(p, BPF_LD | BPF_H | BPF_IND, in_ip(2 * i));
        put(p, BPF_ST, i);
    }
}

/* `which` is 0 for the source. */
static void hash_end(program *p, const mc_split *s, unsigned end, bool ipv6, uint32_t which) {
    put(p, BPF_LD | BPF_IMM, 0);
    put(p, BPF_ST, SUM);
    for (uint32_t word = 0; word < (ipv6 ? 4 : 1); word++) {
        put(p, BPF_LD | BPF_W | BPF_ABS, in_ip(ipv6 ? 8 + 16 * which + 4 * word : 12 + 4 * which));
        put(p, BPF_ALU | BPF_AND, mc_split_mask(s->prefix[end][ipv6], word));
        add_to(p, SUM);
    }
    for (size_t i = 0; i < s->ignored_count; i++)
        branch(p, BPF_JEQ, s->ignored[i], s->ignored_count - i - 1 + 6, 0);
    put(p, BPF_ALU | BPF_MUL, MC_SPLIT_ADDRESS);
    put(p, BPF_LDX | (s->ports[end] ? BPF_MEM : BPF_IMM), s->ports[end] ? which : 0);
    put(p, BPF_ALU | BPF_ADD | BPF_X, 0);
    add_to(p, HASH);
}

/* The kernel takes the result modulo the number of sockets. */
static void hash_family(program *p, const mc_split *s, int side, bool ipv6) {
    put(p, BPF_LD | BPF_W | BPF_ABS, (uint32_t)SKF_AD_OFF + SKF_AD_PROTOCOL);
    branch(p, BPF_JEQ, ipv6 ? MC_ETHER_IPV6 : MC_ETHER_IPV4, 1, 0);
    uint16_t skip = p->len;
    put(p, BPF_JMP | BPF_JA, 0);
    read_ports(p, ipv6);
    for (uint32_t which = 0; which < 2; which++)
        hash_end(p, s, which ^ (s->by_side && side == MC_OUTSIDE), ipv6, which);
    put(p, BPF_LD | BPF_MEM, HASH);
    put(p, BPF_ALU | BPF_MUL, MC_SPLIT_FIRST);
    put(p, BPF_MISC | BPF_TAX, 0);
    put(p, BPF_ALU | BPF_RSH, 15);
    put(p, BPF_ALU | BPF_XOR | BPF_X, 0);
    put(p, BPF_ALU | BPF_MUL, MC_SPLIT_SECOND);
    put(p, BPF_ALU | BPF_RSH, 16);
    put(p, BPF_RET | BPF_A, 0);
    p->code[skip].k = p->len - skip - 1u;
}

static bool load(int fd, int level, int option, program *p) {
    struct sock_fprog loaded = {p->len, p->code};
    return !setsockopt(fd, level, option, &loaded, sizeof loaded);
}

bool mc_socket_deafen(int fd) {
    program nothing = {.len = 0};
    put(&nothing, BPF_RET, 0);
    return load(fd, SOL_SOCKET, SO_ATTACH_FILTER, &nothing);
}

bool mc_socket_listen(int fd, bool outgoing) {
    program filter = {.len = 0};
    put(&filter, BPF_LD | BPF_W | BPF_ABS, (uint32_t)SKF_AD_OFF + SKF_AD_PKTTYPE);
    branch(&filter, BPF_JEQ, PACKET_OUTGOING, outgoing, 1);
    put(&filter, BPF_RET, 0);
    put(&filter, BPF_RET, UINT32_MAX);
    return load(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter);
}

bool mc_fanout_join(int fd, const mc_split *split, int side, int *group) {
    program choice = {.len = 0};
    put(&choice, BPF_LD | BPF_IMM, 0);
    for (uint32_t cell = 0; cell <= HASH; cell++)
        put(&choice, BPF_ST, cell);
    hash_family(&choice, split, side, false);
    hash_family(&choice, split, side, true);
    put(&choice, BPF_RET, 0);

    int request = PACKET_FANOUT_CBPF << 16 |
                  (split->own ? *group & 0xffff : PACKET_FANOUT_FLAG_UNIQUEID << 16);
    return !setsockopt(fd, SOL_PACKET, PACKET_FANOUT, &request, sizeof request) &&
           !getsockopt(fd, SOL_PACKET, PACKET_FANOUT, group, &(socklen_t){sizeof *group}) &&
           (split->own || load(fd, SOL_PACKET, PACKET_FANOUT_DATA, &choice));
}
